import { ENGINE_NAMES } from '../backends/backend.js';
import { invalid } from '../base/errors.js';
import type { Arguments } from '../base/input/arguments.js';
import { oneOf } from '../base/input/check.js';
import { statusOf } from '../base/os/file-identity.js';
import { MAX_DEPTH } from '../base/request.js';
import { formatSize, parseDuration, parseSize, whole } from '../base/units.js';
import { open } from '../disk/open.js';
import { checkKeyPath } from '../fabrics/auth/key.js';
import { parseBatching } from '../fabrics/batching.js';
import { checkNqn } from '../fabrics/connect.js';
import {
  checkBlockSize,
  checkIdleTimeoutMs,
  checkMaxConnections,
  checkPort,
  checkServeOptions,
  checkUuid,
  type ServeOptions,
} from '../fabrics/target/options.js';
import { type Server, type ServerInfo, serve } from '../fabrics/target/server.js';
import { digitsOr } from '../fabrics/url.js';
import { parsePolicy } from '../policies/text.js';
import { shellWord } from '../report/facts.js';
import { kindOf } from '../workload/plan/targets.js';
import { OUTPUT_FORMAT, type Subcommand } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';

const WARNINGS_PER_MINUTE = 60;

/** Any peer can cause a warning, so their rate is bounded. */
function warner(): (message: string) => void {
  let minute = 0;
  let count = 0;
  return (message) => {
    const now = Math.floor(performance.now() / 60_000);
    count = now === minute ? count + 1 : 1;
    minute = now;
    if (count <= WARNINGS_PER_MINUTE) process.stderr.write(`qpair: ${message}\n`);
    if (count === WARNINGS_PER_MINUTE) process.stderr.write('qpair: further warnings in this minute are left out\n');
  };
}

function serveOptions(args: Arguments): ServeOptions {
  const hosts = args.values('allow-host').flatMap((list) => list.split(','));
  return {
    address: args.value('address'),
    port: args.parsed('port', (text, what) => checkPort(digitsOr(text), what)),
    nqn: args.parsed('nqn', checkNqn),
    uuid: args.parsed('uuid', checkUuid),
    blockSize: args.parsed('block-size', (text, what) => checkBlockSize(parseSize(text, what), what)),
    write: args.flag('write'),
    allowHosts: hosts.length === 0 ? undefined : hosts.map((nqn) => checkNqn(nqn.trim(), '--allow-host')),
    allowAnyHost: args.flag('allow-any-host'),
    secretFile: args.parsed('secret-file', checkKeyPath),
    controllerSecretFile: args.parsed('controller-secret-file', checkKeyPath),
    batching: parseBatching((option) => args.value(option), '--'),
    maxConnections: args.parsed('max-connections', (text, what) => checkMaxConnections(digitsOr(text), what)),
    idleTimeoutMs: args.parsed('idle-timeout', (text, what) =>
      checkIdleTimeoutMs(Math.round(parseDuration(text, what, 's') / 1e6), `${what}, in ms,`),
    ),
    onWarning: warner(),
  };
}

/** The key files that a host needs, with the names that qpair and Linux have for each. */
function keyFiles({ secretFile, controllerSecretFile }: ServeOptions) {
  const files = [
    { path: secretFile, setting: 'secret-file', option: 'dhchap_secret', standIn: 'host.key' },
    {
      path: controllerSecretFile,
      setting: 'controller-secret-file',
      option: 'dhchap_ctrl_secret',
      standIn: 'controller.key',
    },
  ];
  // The name of a pipe or a descriptor would mean nothing in another process.
  const isLasting = (path: string) => statusOf(path)?.isFile() && !/^\/(dev\/(fd|stdin)|proc)\b/.test(path);
  return files.flatMap(({ path, standIn, ...names }) =>
    path === undefined ? [] : [{ ...names, path: isLasting(path) ? path : standIn }],
  );
}

/**
 * The shell command that connects Linux's host. nvme-cli takes keys only as arguments, which every user can see, so with
 * keys the shell itself writes what nvme-cli would.
 */
function linuxLine({ address, port, nqn }: ServerInfo, options: ServeOptions): string {
  const keys = keyFiles(options);
  if (keys.length === 0) return `nvme connect -t tcp -a ${shellWord(address)} -s ${port} -n ${shellWord(nqn)}`;
  const host = options.allowHosts
    ? ['hostnqn', 'hostid'].map((option) => ({ option, path: `/etc/nvme/${option}` }))
    : [];
  const fromFiles = [...host, ...keys].map(({ option, path }) => `,${option}=$(cat ${shellWord(path)})`).join('');
  return `echo ${shellWord(`transport=tcp,traddr=${address},trsvcid=${port},nqn=${nqn}`)}"${fromFiles}" > /dev/nvme-fabrics`;
}

function announce({ info }: Server, source: string, options: ServeOptions, json: boolean): string {
  const { write } = options;
  const connect = linuxLine(info, options);
  const query = keyFiles(options).map(
    ({ setting, path }) => `${setting}=${path.replace(/[%&\s]/g, encodeURIComponent)}`,
  );
  if (json) return `${JSON.stringify({ ...info, write, connect })}\n`;
  const lines = [
    `Serving ${source} (${formatSize(info.size)}, ${write ? 'writable' : 'read-only'}). Connect with one of:`,
    `  ${connect}`,
    `  qpair bench ${shellWord(query.length === 0 ? info.target : `${info.target}?${query.join('&')}`)}`,
  ];
  if (/^[0.:]+$/.test(info.address)) lines.push(`From another machine, put this one's address for ${info.address}.`);
  return `${lines.join('\n')}\n`;
}

/** Resolves at the first SIGTERM or SIGINT. A second one ends the process at once. */
function stopSignal(): Promise<void> {
  return new Promise((resolve) => {
    const stop = () => {
      process.off('SIGTERM', stop).off('SIGINT', stop);
      resolve();
    };
    process.on('SIGTERM', stop).on('SIGINT', stop);
  });
}

async function run(args: Arguments): Promise<number> {
  const [target] = args.operands(1);
  if (target === undefined) throw invalid('serve needs a target', 'name one, as in "qpair serve data.bin"');
  const json = args.wantsJson();
  const options = serveOptions(args);
  const { write } = await checkServeOptions(options);
  if (write && kindOf(target) === 'device' && !args.flag('allow-destroy')) {
    throw invalid(`${target} is a device, and --write lets hosts overwrite it`, 'add --allow-destroy if that is meant');
  }
  await guardFiles(args, { targets: [target], written: write ? [target] : [] });
  const disk = await open(target, {
    write,
    direct: args.parsed('direct', () => args.flag('direct')),
    depth: args.parsed('iodepth', whole(1, MAX_DEPTH)),
    engine: args.parsed('engine', oneOf(ENGINE_NAMES)),
    policy: args.parsed('policy', parsePolicy),
  });
  try {
    const server = await serve(disk, options);
    const stopped = stopSignal();
    const tailBytes = disk.info.size - server.info.size;
    const tail = tailBytes > 0 ? [`the last ${tailBytes} bytes of ${target} fill no block, and are not exported`] : [];
    for (const warning of [...disk.info.warnings, ...tail]) process.stderr.write(`qpair: ${warning}\n`);
    process.stdout.write(announce(server, target, options, json));
    await stopped;
    await server.close();
    return 0;
  } finally {
    await disk.close();
  }
}

export const command: Subcommand = {
  usage: 'TARGET [OPTIONS]',
  description:
    'Exports a target over NVMe/TCP until SIGTERM or Ctrl-C: read-only and on loopback, unless told otherwise.\n' +
    'Hosts authenticate only with --secret-file, and nothing is encrypted.',
  options: {
    port: { value: 'PORT', help: 'the TCP port (4420); 0 takes a free one' },
    nqn: { value: 'NQN', help: "the subsystem's name (made from this machine's id, the port and the target)" },
    uuid: { value: 'UUID', help: "the namespace's UUID (made from the NQN and the drive or file itself)" },
    'block-size': { value: 'SIZE', help: "the namespace's block size, a power of two up to 64k (the target's own)" },
    address: {
      value: 'ADDRESS',
      help: 'where to listen (127.0.0.1); others need --secret-file, --allow-host or --allow-any-host',
    },
    write: { help: 'let hosts write and trim' },
    'allow-destroy': { help: 'with --write, let hosts overwrite a device' },
    'allow-host': { value: 'NQN', help: 'a host that may connect; repeat it, or part several with commas' },
    'allow-any-host': { help: 'let every host that can reach the address connect' },
    'secret-file': { value: 'FILE', file: 'input', help: 'the DH-HMAC-CHAP key that every host must have' },
    'controller-secret-file': { value: 'FILE', file: 'input', help: 'the key with which the target proves itself' },
    'max-connections': { value: 'N', help: 'connections at once (256)' },
    'idle-timeout': { value: 'TIME', help: 'drop a peer that stalls, or idles without keep-alive, this long (30s)' },
    batching: { value: 'NAME', help: 'none, i10 or pinof (the default)' },
    'command-bytes': { value: 'SIZE', help: "the command freight's size (4k)" },
    'command-degree': { value: 'N', help: 'the weight at which it leaves (8)' },
    'command-timer': { value: 'TIME', help: 'how long it may wait (25us)' },
    'data-bytes': { value: 'SIZE', help: "the data freight's size (512k); i10 has only this freight, of 64k" },
    'data-degree': { value: 'N', help: 'the PDUs at which it leaves (15; 16 for i10)' },
    'data-timer': { value: 'TIME', help: 'how long it may wait (75us; 50us for i10)' },
    'r2t-weight': { value: 'N', help: 'what an R2T weighs in the command freight (3)' },
    'response-weight': { value: 'N', help: 'what a response weighs (2)' },
    'send-early': { value: '0|1', help: 'whether a freight also leaves when idle, urgent or at a barrier (1)' },
    policy: { value: 'POLICY', help: 'how to wait for the target (interrupt)' },
    engine: { value: 'ENGINE', help: 'auto (the default), io_uring, aio or threads' },
    iodepth: { value: 'N', help: "the depth of the target's queue, which all hosts share (128)" },
    direct: { help: 'bypass the page cache (1); --direct=0 to use it' },
    'output-format': OUTPUT_FORMAT,
  },
  run,
};
