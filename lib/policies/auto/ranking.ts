/** The ways in which `auto` can wait, from the least CPU to the most. Each is named for the policy that it borrows. */
export const WAYS = ['adaptive', 'interrupt', 'pas', 'poll'] as const;
export const Way = { adaptive: 0, interrupt: 1, pas: 2, poll: 3 } as const;
export type Way = (typeof Way)[keyof typeof Way];

/** A set of ways, with a bit for each. */
export type WaySet = number;

function has(ways: WaySet, way: number): boolean {
  return (ways & (1 << way)) !== 0;
}

/** A cheaper way is taken if its latency is within the first factor of the best, and kept while it is within the second. */
const TAKE_WITHIN = 1.03;
const KEEP_WITHIN = 1.045;
/** A way's score is the mean of about this many of its latest trials. */
const REMEMBERED_TRIALS = 16;
/** The first guess of what spinning gains counts as this many trials, since one trial is about as noisy as that gain. */
const GUESS_TRIALS = 5;
/** A trial counts as at most this far from the way's score, since it may have met a stall. */
const MAX_SURPRISE = 1.15;
/** There is no guess for coalescing. Its code is still being compiled in its first trials, so a better one replaces them. */
const COLD_TRIALS = 3;
/** The pause between trials, in intervals, grows by one with each trial, and doubles after one that is lost by this much. */
const CLEAR_LOSS = 1.25;
const MAX_PAUSE = 96;

/**
 * What trials have shown under one load: the latency of each way, relative to the others. A trial is one interval in a
 * challenger's way, which is compared with the interval before it.
 */
export class Ranking {
  /** The way in use between trials. */
  way: Way = Way.interrupt;
  /** The latency under which the scores were found; 0 before the first interval. */
  latencyNs = 0;

  readonly #scores = new Float64Array(WAYS.length);
  readonly #trials = new Int32Array(WAYS.length);
  #challenger: Way = Way.interrupt;
  #pause = 0;
  #pauseLeft = 0;

  /** Forgets all trials, and starts from a guess: that to wait for an interrupt takes `slowdown` times as long as to spin. */
  restart(latencyNs: number, slowdown: number): void {
    this.way = Way.interrupt;
    this.latencyNs = latencyNs;
    this.#scores.fill(1)[Way.interrupt] = slowdown;
    this.#scores[Way.adaptive] = Infinity;
    this.#trials.fill(GUESS_TRIALS)[Way.adaptive] = 0;
    this.#pause = this.#pauseLeft = 0;
  }

  /** Takes the result of a trial: the challenger's latency over that of the way in use. */
  record(challenger: Way, ratio: number): void {
    const scores = this.#scores;
    const trials = Math.min(REMEMBERED_TRIALS, ++this.#trials[challenger]);
    const before = scores[challenger];
    const seen = scores[this.way] * ratio;
    if (trials <= COLD_TRIALS) {
      scores[challenger] = Math.min(seen, Math.sqrt(before * seen));
    } else {
      const surprise = Math.min(Math.max(seen / before, 1 / MAX_SURPRISE), MAX_SURPRISE);
      scores[challenger] = before * surprise ** (1 / trials);
    }
    // Beside coalescing, any other way takes so much more CPU that a draw is a clear loss too.
    const isClear = ratio > (this.way === Way.adaptive ? 1 / KEEP_WITHIN : CLEAR_LOSS);
    this.#pause = Math.min(MAX_PAUSE, isClear ? 2 * this.#pause + 1 : this.#pause + 1);
    this.#pauseLeft = this.#pause;
  }

  /** Settles on the cheapest of `ways` that is about as fast as any of them. They must include `interrupt`. */
  choose(ways: WaySet): void {
    const scores = this.#scores;
    let best = Infinity;
    for (let way = 0; way < WAYS.length; way++) if (has(ways, way)) best = Math.min(best, scores[way]);
    let way = 0;
    while (!has(ways, way) || scores[way] > best * (way === this.way ? KEEP_WITHIN : TAKE_WITHIN)) way++;
    this.way = way as Way;
  }

  /** The way for the next interval: the one in use or, when a trial is due, each other one of `ways` in turn. */
  next(ways: WaySet): Way {
    if (ways === 1 << this.way || this.#pauseLeft-- > 0) return this.way;
    this.#pauseLeft = this.#pause;
    do this.#challenger = ((this.#challenger + 1) % WAYS.length) as Way;
    while (this.#challenger === this.way || !has(ways, this.#challenger));
    return this.#challenger;
  }
}
