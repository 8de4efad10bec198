import type { Arguments } from '../../base/input/arguments.js';
import { type Block, forPage, forTerminal, type Report, renderText } from '../../report/render/document.js';
import { writePage } from '../../report/render/page.js';

export interface Publication {
  readonly title: string;
  readonly json: string;
  readonly report: Report;
  /** It ends the page, and is not printed. */
  readonly appendix?: readonly Block[];
}

/** Prints the JSON or the report, as `--output-format` says, and writes the page of `--html`. */
export async function publish(args: Arguments, { title, json, report, appendix = [] }: Publication): Promise<void> {
  process.stdout.write(args.wantsJson() ? `${json}\n` : renderText(forTerminal(report)));
  const page = args.value('html');
  if (page !== undefined) await writePage(page, title, [...forPage(report), ...appendix]);
}
