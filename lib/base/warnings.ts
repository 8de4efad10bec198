import { type Finding, sentenceOf } from './finding.js';

const bySentences = new WeakMap<readonly string[], Warnings>();
const NONE: readonly Finding[] = [];

/** The fallbacks that one disk has taken. The list only grows, and holds each of them once. */
export class Warnings {
  findings: readonly Finding[] = NONE;
  /** What `info.warnings` is. */
  readonly sentences: string[] = [];

  /** The findings behind a disk's `info.warnings`. */
  static behind(sentences: readonly string[]): readonly Finding[] {
    return bySentences.get(sentences)?.findings ?? [];
  }

  constructor(...findings: Finding[]) {
    this.add(...findings);
  }

  add(...findings: Finding[]): void {
    for (const finding of findings) {
      if (this.sentences.includes(sentenceOf(finding))) continue;
      bySentences.set(this.sentences, this);
      this.findings = [...this.findings, finding];
      this.sentences.push(sentenceOf(finding));
    }
  }
}
