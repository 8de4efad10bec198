// What the suites share. Machines are noisy, so contenders run in turn and are compared round by round.

import { median } from '#lib/base/statistics.js';
import { alternating } from '#lib/studies/rounds.js';

/** Runs each contender once a round, in an order that reverses from one round to the next. */
export async function alternate<Name extends string, T>(
  rounds: number,
  contenders: Record<Name, () => Promise<T>>,
): Promise<Record<Name, T[]>> {
  const names = Object.keys(contenders) as Name[];
  const results = {} as Record<Name, T[]>;
  for (const name of names) results[name] = [];
  for (const [name] of alternating(names, rounds)) results[name].push(await contenders[name]());
  return results;
}

/** The setting with the highest score: each gets a short trial, and the best three get another. */
export async function tune<T>(settings: readonly T[], trial: (setting: T) => Promise<number>): Promise<T> {
  if (settings.length === 1) return settings[0];
  const scores = settings.map((setting) => ({ setting, sum: 0 }));
  for (const count of [settings.length, 3]) {
    for (const score of scores.slice(0, count)) score.sum += await trial(score.setting);
    scores.sort((a, b) => b.sum - a.sum);
  }
  return scores[0].setting;
}

/** The median of the rounds' ratios. */
export function ratio(ours: readonly number[], theirs: readonly number[]): number {
  return median(ours.map((value, round) => value / theirs[round]));
}

/** Prints a Markdown table. */
export function printTable(header: readonly string[], rows: readonly (readonly (string | number)[])[]): void {
  for (const row of [header, header.map(() => '---'), ...rows]) console.log(`| ${row.join(' | ')} |`);
  console.log();
}
