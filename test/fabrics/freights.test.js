import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Mark } from '#lib/base/request.js';
import { checkBatching } from '#lib/fabrics/batching.js';
import { Cargo, FreightCounts, Freights } from '#lib/fabrics/freights.js';

const US = 1000;
const BYTES = { command: 72, r2t: 24, response: 24, data: 1024, leading: 1024 };

/** Freights in virtual time. Each PDU is filled with its number, and `sends` lists the numbers in each send. */
function yard(batching) {
  const sends = [];
  const counts = new FreightCounts();
  const carry = (...freights) =>
    sends.push(freights.flatMap(({ bytes, length }) => [...new Set(bytes.subarray(0, length))]));
  const freights = new Freights(checkBatching(batching, 'batching'), { carry }, counts);
  let next = 0;
  const load = (cargo, { times = 1, bytes = BYTES[cargo], mark = Mark.none } = {}) => {
    for (let index = 0; index < times; index++) {
      const freight = freights.reserve(Cargo[cargo], bytes);
      freight.bytes.fill(next++, freight.length, freight.length + bytes);
      freights.loaded(Cargo[cargo], bytes, mark);
    }
  };
  const settle = (nowNs, commands = true, data = commands) => freights.settle({ nowNs }, commands, data);
  return { freights, sends, counts, load, settle, sizes: () => sends.map((send) => send.length) };
}

test('none makes a send of each PDU', () => {
  const { load, sends } = yard('none');
  for (const cargo of Object.keys(Cargo)) load(cargo);
  expect(sends).toEqual([[0], [1], [2], [3], [4]]);
});

describe('i10', () => {
  test('gathers 16 PDUs of any kind, in order and unweighted', () => {
    const { load, sends, counts } = yard('i10');
    for (let index = 0; index < 16; index++) load(Object.keys(Cargo)[index % 5]);
    expect(sends).toEqual([[...Array(16).keys()]]);
    expect(counts).toMatchObject({ pdus: 16, degree: 1 });
  });

  test('leaves only by size, degree or timer without the early rules', () => {
    const { load, settle, sends, counts } = yard({ name: 'i10', sendEarly: false });
    for (const mark of [Mark.urgent, Mark.barrier]) load('command', { mark });
    for (const nowNs of [0, 50 * US - 1]) settle(nowNs, false);
    expect(sends).toEqual([]);
    settle(50 * US, false);
    expect([sends, counts.timer]).toEqual([[[0, 1]], 1]);
  });

  test('waits 50 µs', () => {
    const { load, settle, freights } = yard('i10');
    load('command');
    settle(0, true, false);
    expect(freights.dueNs).toBe(50 * US);
  });
});

describe('pinof', () => {
  test("fits seven 72-byte commands in the paper's 512 bytes", () => {
    const { load, sizes, counts } = yard({ name: 'pinof', commandBytes: 512 });
    load('command', { times: 8 });
    expect(sizes()).toEqual([7]);
    expect(counts.size).toBe(1);
  });

  test.each([
    ['r2t', 3],
    ['response', 4],
    ['data', 15],
  ])('sends %s PDUs that come one a turn %i at a time', (cargo, degree) => {
    const { load, settle, sizes, counts } = yard('pinof');
    for (let turn = 0; turn <= 2 * degree; turn++) {
      load(cargo);
      settle(0);
    }
    expect(sizes()).toEqual([degree, degree]);
    expect(counts.degree).toBe(2);
  });

  test('lets the responses of one turn share a send, past the degree', () => {
    const { load, settle, sizes, counts } = yard('pinof');
    load('response', { times: 10 });
    settle(0);
    expect([sizes(), counts.degree]).toEqual([[10], 1]);
  });

  test("counts a read's data and its response as one, and never parts them", () => {
    const { freights, load, sizes } = yard('pinof');
    for (let read = 0; read < 15; read++) for (const cargo of ['leading', 'data']) load(cargo);
    freights.noteLoad(12);
    for (let read = 0; read < 2; read++) for (const cargo of ['leading', 'data']) load(cargo);
    expect(sizes()).toEqual([30, 4]);
  });

  test.each([
    [{}, 32, [8, 8, 8, 8]],
    [{}, 6, [2, 2, 2]],
    [{ commandDegree: 8 }, 32, [32]],
    [{ sendEarly: false }, 32, [32]],
  ])('with the settings %j, sends a load of %i as %j', (settings, requests, expected) => {
    const { freights, load, settle, sizes } = yard({ name: 'pinof', ...settings });
    freights.noteLoad(requests);
    load('command', { times: requests });
    settle(0);
    expect(sizes()).toEqual(expected);
  });

  test('never leaves a command waiting behind data', () => {
    const { load, sends } = yard({ name: 'pinof', dataDegree: 2 });
    for (const cargo of ['data', 'r2t', 'data']) load(cargo);
    expect(sends).toEqual([[1, 0, 2]]);
  });

  test('sends a PDU that is larger than its lane alone, within the turn', () => {
    const { load, settle, sends, counts } = yard({ name: 'pinof', dataBytes: 65_536 });
    load('data');
    load('data', { bytes: 128 * 1024 });
    settle(0);
    expect(sends).toEqual([[0], [1]]);
    expect(counts.size).toBe(2);
  });

  test('gives each lane a timer, which a later PDU does not extend', () => {
    const { load, settle, sends, freights, counts } = yard('pinof');
    load('data');
    load('command');
    settle(100 * US);
    load('command');
    settle(125 * US - 1);
    expect([sends, freights.dueNs]).toEqual([[], 125 * US]);
    settle(125 * US);
    expect([sends, freights.dueNs]).toEqual([[[1, 2]], 175 * US]);
    settle(175 * US);
    expect([sends, freights.dueNs, counts.timer]).toEqual([[[1, 2], [0]], Infinity, 2]);
  });

  test('starts a new timer after a freight has left for another reason', () => {
    const { load, settle, freights } = yard('pinof');
    load('response');
    settle(0);
    load('response', { times: 3 });
    settle(10 * US);
    load('response');
    settle(20 * US);
    expect(freights.dueNs).toBe(45 * US);
  });

  test('sends a lane at once when nothing can join it, and holds the other', () => {
    const { load, settle, sends, counts } = yard('pinof');
    load('data');
    load('response');
    settle(0, false, true);
    expect([sends, counts.idle]).toEqual([[[1]], 1]);
  });

  test('sends the lane of an urgent PDU, with whatever came in the same turn', () => {
    const { load, settle, sends, counts } = yard('pinof');
    load('command', { mark: Mark.urgent });
    load('data');
    load('command');
    settle(0);
    expect([sends, counts.urgent]).toEqual([[[0, 2]], 1]);
  });

  test('sends both lanes at a barrier, in one send and commands first', () => {
    const { load, settle, sends, counts } = yard('pinof');
    load('data');
    load('command', { mark: Mark.barrier });
    settle(0);
    load('command');
    settle(0);
    expect([sends, counts.barrier]).toEqual([[[1, 0]], 2]);
  });

  test('takes each figure as a setting', () => {
    const { load, settle, sizes } = yard({ name: 'pinof', commandDegree: 10, r2tWeight: 5, dataBytes: 3000 });
    load('r2t', { times: 2 });
    settle(0);
    load('data', { times: 3 });
    expect(sizes()).toEqual([2, 2]);
  });
});

test('every PDU leaves once, in the order of its lane, and within its timer', () => {
  const step = fc.record({
    cargo: fc.constantFrom('command', 'r2t', 'response', 'data'),
    dataBytes: fc.integer({ min: 24, max: 9000 }),
    mark: fc.constantFrom(Mark.none, Mark.none, Mark.none, Mark.urgent, Mark.barrier),
    gapNs: fc.nat(40 * US),
  });
  const property = fc.property(
    fc.constantFrom('none', 'i10', 'pinof'),
    fc.array(step, { maxLength: 60 }),
    (name, steps) => {
      const { load, settle, sends, freights, counts } = yard({ name, ...(name !== 'none' && { dataBytes: 16_384 }) });
      const loadedNs = [];
      let nowNs = 0;
      const advance = (untilNs) => {
        while (freights.dueNs <= untilNs && freights.dueNs < Infinity) settle(freights.dueNs);
        const gone = new Set(sends.flat());
        for (const [number, ns] of loadedNs.entries()) {
          const limitNs = name === 'i10' ? 50 * US : steps[number].cargo === 'data' ? 75 * US : 25 * US;
          if (ns + limitNs <= untilNs) expect(gone).toContain(number);
        }
      };
      for (const { cargo, dataBytes, mark, gapNs } of steps) {
        load(cargo, { mark, ...(cargo === 'data' && { bytes: dataBytes }) });
        loadedNs.push(nowNs);
        settle(nowNs);
        nowNs += gapNs;
        advance(nowNs);
      }
      advance(Infinity);
      for (const isData of [true, false]) {
        const inLane = (number) => (steps[number].cargo === 'data') === isData;
        expect(sends.flat().filter(inLane)).toEqual([...steps.keys()].filter(inLane));
      }
      expect(counts.pdus).toBe(steps.length);
    },
  );
  fc.assert(property, { seed: 8, numRuns: 150 });
});
