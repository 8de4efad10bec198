/**
 * Gives each contender once a round, forwards and backwards in turn, so that a drift in the machine's speed falls on
 * all of them alike.
 */
export function* alternating<T>(contenders: readonly T[], rounds: number): Generator<[contender: T, round: number]> {
  for (let round = 0; round < rounds; round++) {
    for (const contender of round % 2 === 0 ? contenders : contenders.toReversed()) yield [contender, round];
  }
}
