import { expect, test } from 'vitest';
import { formatRemote, parseRemote } from '#lib/fabrics/url.js';

const NQN = 'nqn.2026-01.com.example:disk1';

test.each([
  [`nvme+tcp://10.0.0.7:4421/${NQN}/3`, { host: '10.0.0.7', port: 4421, nqn: NQN, namespaceId: 3 }],
  [` NVME+TCP://store.example/${NQN}/\n`, { host: 'store.example', port: 4420, nqn: NQN, namespaceId: 1 }],
  ['nvme+tcp://[fe80::1%25eth0]:8009', { host: 'fe80::1%eth0', port: 8009, nqn: undefined }],
  ['nvme+tcp://h/a%2Fb/1?digest', { nqn: 'a/b', digests: 3 }],
  ['nvme+tcp://h?digest=data&hostnqn=me+you', { digests: 2, hostNqn: 'me+you' }],
  ['nvme+tcp://h/n?reconnect_timeout=2&io-timeout=500ms', { reconnectTimeoutNs: 2e9, ioTimeoutNs: 0.5e9 }],
  [
    'nvme+tcp://h/n?paths=a, [::1]:9,',
    {
      paths: [
        { host: 'a', port: 4420 },
        { host: '::1', port: 9 },
      ],
    },
  ],
  ['nvme+tcp://h/n?paths=None&urgent-queue=0', { paths: [], urgentQueue: false }],
  ['nvme+tcp://h/n', { batching: { name: 'pinof', commandBytes: 4096, dataTimerNs: 75_000 } }],
  ['nvme+tcp://h/n?batching=i10&data_bytes=32k', { batching: { name: 'i10', dataBytes: 32_768, dataTimerNs: 50_000 } }],
])('reads %j', (text, expected) => {
  expect(parseRemote(text)).toMatchObject(expected);
});

test.each([
  ['nvme+tcp://', /write it like/],
  ['nvme+tcp://fd00::1/n/1', /in brackets/],
  ['nvme+tcp://[nope]/n/1', /in brackets/],
  ['nvme+tcp://h/n/1/2', /write it like/],
  ['nvme+tcp://h:70000/n', /port .* 70000/],
  ['nvme+tcp://h/n/0', /namespace .* 0/],
  ['nvme+tcp://h/n%/1', /stray %/],
  [`nvme+tcp://h/${'n'.repeat(224)}/1`, /at most 223 bytes/],
  ['nvme+tcp://h/n?batchng=none', /did you mean batching/],
  ['nvme+tcp://h/n?batching=pinoff', /did you mean pinof/],
  ['nvme+tcp://h/n?batching=i10&r2t-weight=2', /r2t-weight has no effect with batching i10/],
  ['nvme+tcp://h/n?paths=fd00::8', /paths has 'fd00::8'; give auto, none, or/],
  ['nvme+tcp://h/n?paths=4421', /paths has '4421'/],
  ['nvme+tcp://h/n?paths=a,auto', /paths has 'auto'/],
  ['nvme+tcp://h/n?paths=off', /paths has 'off'/],
  ['nvme+tcp://h/n?paths=a:0', /port of the path 'a:0'/],
  [`nvme+tcp://h/n?paths=${'a,'.repeat(16)}`, /up to 15 ports/],
  ['nvme+tcp://h/n?data-degree=0', /data-degree is 0/],
  ['nvme+tcp://h/n?keep-alive-timeout=1ms', /from 100ms/],
])('refuses %s', (text, message) => {
  expect(() => parseRemote(text)).toThrow(message);
});

test('writes a target that it reads back', () => {
  const nqn = 'odd/name?with%signs';
  expect(parseRemote(formatRemote({ address: '::1', port: 9 }, nqn))).toMatchObject({ host: '::1', port: 9, nqn });
});
