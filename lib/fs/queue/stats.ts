import { type BigIntStats, type Stats, statSync } from 'node:fs';

type Maker<Field, Made> = new (...fields: Field[]) => Made;

// Node exports neither class without a warning, so each is taken from an instance.
let makeStats: Maker<number, Stats> | undefined;
let makeBigIntStats: Maker<bigint, BigIntStats> | undefined;

/** The index of the first time in `FileCall.status`. */
const TIMES = 10;

/** Builds Node's own kind of object from `FileCall.status`. */
export function statsOf(status: BigInt64Array, bigint: boolean): Stats | BigIntStats {
  const times = [0, 2, 4, 6].map((index) => [status[TIMES + index], status[TIMES + index + 1]]);
  const counts = [...status.subarray(0, TIMES)];
  if (bigint) {
    makeBigIntStats ??= statSync('/', { bigint }).constructor as Maker<bigint, BigIntStats>;
    return new makeBigIntStats(...counts, ...times.map(([seconds, ns]) => seconds * 1_000_000_000n + ns));
  }
  makeStats ??= statSync('/').constructor as Maker<number, Stats>;
  return new makeStats(
    ...counts.map((count) => Number(BigInt.asUintN(64, count))),
    ...times.map(([seconds, ns]) => Number(seconds) * 1e3 + Number(ns) / 1e6),
  );
}
