// Numbers as fio's text writes them.

import type { NumberStyle } from '../../workload/jobs/fields/reporting.js';

const PREFIXES = ['', 'k', 'M', 'G', 'T', 'P', 'E'];
/** So many further decimals tell a double that lies exactly between two roundings from one that only seems to. */
const TIE_DIGITS = 30;
const EVEN_TIE = new RegExp(`^(.*[02468])\\.?50{${TIE_DIGITS - 1}}$`);

/** As C's `%W.Df`, which rounds an exact tie to the even digit. */
export function fixed(value: number, decimals: number, width = 0): string {
  return (EVEN_TIE.exec(value.toFixed(decimals + TIE_DIGITS))?.[1] ?? value.toFixed(decimals)).padStart(width);
}

/** A whole number with the least prefix that fits it in `figures` characters, such as `9999`, `10.0k` and `100k`. */
export function abbreviate(value: number, figures: number, isBinary = false): string {
  const step = isBinary ? 1024 : 1000;
  let [units, fraction, power] = [Math.floor(value), 0, 0];
  for (; `${units}`.length > figures && power < PREFIXES.length - 1; power++) {
    fraction = (units % step) / step;
    units = Math.floor(units / step);
  }
  if (power === 0) return `${units}`;
  const decimals = figures - `${units}`.length - 1;
  const rounded = units + (decimals > 0 ? Number(fixed(fraction, decimals)) : Math.round(fraction));
  return rounded.toFixed(Math.max(0, decimals)) + (isBinary ? `${PREFIXES[power].toUpperCase()}i` : PREFIXES[power]);
}

export function sizeText(bytes: number, { figures, isBinary }: NumberStyle): string {
  return `${abbreviate(bytes, figures, isBinary)}B`;
}

export function bandwidthText(bytesPerSecond: number, style: NumberStyle): string {
  if (!style.countsBits) return `${sizeText(bytesPerSecond, style)}/s`;
  return `${abbreviate(Math.floor(bytesPerSecond) * 8, style.figures, style.isBinary)}bit/s`;
}

/** A figure in the job's own units, and then in brackets in the others, such as `69.3MiB/s (72.6MB/s)`. */
export function inBothUnits(style: NumberStyle, write: (style: NumberStyle) => string): string {
  return `${write(style)} (${write({ ...style, isBinary: !style.isBinary })})`;
}

/** A percentage. One that is above 0 never shows as 0. */
export function shareText(percent: number, decimals: number): string {
  return `${fixed(percent > 0 ? Math.max(percent, 10 ** -decimals) : 0, decimals)}%`;
}

/** The local time as C's `ctime` writes it. */
export function timeText(time: Date): string {
  const [weekday, month, , year] = time.toDateString().split(' ');
  return `${weekday} ${month} ${`${time.getDate()}`.padStart(2)} ${time.toTimeString().slice(0, 8)} ${year}`;
}
