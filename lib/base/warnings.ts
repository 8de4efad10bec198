import { type Finding, sentenceOf } from './finding.js';

const bySentences = new WeakMap<readonly string[], Warnings>();

/** The fallbacks that one disk has taken. The list only grows, and holds each of them once. */
export class Warnings {
  readonly findings: Finding[] = [];
  /** What `info.warnings` is. */
  readonly sentences: string[] = [];

  /** The findings behind a disk's `info.warnings`. */
  static behind(sentences: readonly string[]): readonly Finding[] {
    return bySentences.get(sentences)?.findings ?? [];
  }

  constructor(...findings: Finding[]) {
    bySentences.set(this.sentences, this);
    this.add(...findings);
  }

  add(...findings: Finding[]): void {
    for (const finding of findings) {
      if (this.sentences.includes(sentenceOf(finding))) continue;
      this.findings.push(finding);
      this.sentences.push(sentenceOf(finding));
    }
  }
}
