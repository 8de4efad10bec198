import { printable } from './table.js';

/** Text that stays text in HTML and SVG, in an element or in a quoted attribute. */
export function escapeText(text: string): string {
  return text.replace(/[^\n]+/g, printable).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
