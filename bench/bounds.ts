// The bounds that a figure should keep to. They are for whoever changes the code, so a figure that is outside its bound
// is noted on standard error, and never in a table that the manual may take.

function note(what: string, value: number, side: string, bound: number): void {
  console.error(`note: ${what} is ${Number(value.toPrecision(3))}, ${side} its bound of ${bound}`);
}

export function atLeast(what: string, value: number, bound: number): void {
  if (!(value >= bound)) note(what, value, 'under', bound);
}

export function atMost(what: string, value: number, bound: number): void {
  if (!(value <= bound)) note(what, value, 'over', bound);
}
