// Finds room for the label of each point of a chart. All lengths are in pixels.

import type { Point } from './document.js';

export interface Box {
  readonly left: number;
  readonly top: number;
  readonly right: number;
  readonly bottom: number;
}

export interface Label {
  /** The point that it names. */
  readonly at: Point;
  readonly width: number;
}

export interface PlacedLabel extends Box {
  /** Where a line from the point meets the label. */
  readonly joint: Point;
}

const HEIGHT = 15;
/** How far to the side of its point a label may start. */
const GAPS = [12, 28, 48, 76, 110, 150];
/** What it costs to cover something, in pixels of distance from the point. */
const COSTS = { outside: 1e6, label: 1e5, dot: 200, crossing: 60 };
const DOT_RADIUS = 5;

const overlap = (a: Box, b: Box) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
const around = ([x, y]: Point, radius: number): Box => ({
  left: x - radius,
  top: y - radius,
  right: x + radius,
  bottom: y + radius,
});

/** Whether the line between two points passes through a box, judged at a few places along it. */
function crosses([fromX, fromY]: Point, [toX, toY]: Point, box: Box): boolean {
  const shares = [0.2, 0.4, 0.6, 0.75, 0.9];
  return shares.some((share) =>
    overlap(around([fromX + share * (toX - fromX), fromY + share * (toY - fromY)], 0), box),
  );
}

function candidatesFor({ at: [x, y], width }: Label, frame: Box): PlacedLabel[] {
  const rows = Math.floor((frame.bottom - frame.top) / HEIGHT);
  const middles = Array.from({ length: 2 * rows + 1 }, (_, row) => y + (row - rows) * HEIGHT);
  return GAPS.flatMap((gap) =>
    middles.flatMap((middle): PlacedLabel[] => {
      const row = { top: middle - HEIGHT / 2, bottom: middle + HEIGHT / 2 };
      return [
        { ...row, left: x + gap, right: x + gap + width, joint: [x + gap, middle] },
        { ...row, left: x - gap - width, right: x - gap, joint: [x - gap, middle] },
      ];
    }),
  );
}

/**
 * Puts each label in the nearest place within `frame` that covers no other label, and if it can, none of the `dots`.
 * The places come back in the order of the labels.
 */
export function placeLabels(labels: readonly Label[], dots: readonly Point[], frame: Box): PlacedLabel[] {
  const obstacles = dots.map((dot) => around(dot, DOT_RADIUS));
  const placed: (PlacedLabel & { at: Point })[] = [];
  const costOf = ({ at }: Label, box: PlacedLabel) => {
    const inside =
      box.left >= frame.left && box.right <= frame.right && box.top >= frame.top && box.bottom <= frame.bottom;
    const distance = Math.hypot(box.joint[0] - at[0], box.joint[1] - at[1]);
    if (!inside) return COSTS.outside + distance;
    const crossed = placed.filter((other) => crosses(at, box.joint, other) || crosses(other.at, other.joint, box));
    return (
      distance +
      COSTS.label * placed.filter((other) => overlap(box, other)).length +
      COSTS.crossing * crossed.length +
      (obstacles.some((dot) => overlap(box, dot)) ? COSTS.dot : 0)
    );
  };
  for (const label of labels) {
    const choices = candidatesFor(label, frame).map((box) => ({ box, cost: costOf(label, box) }));
    const { box } = choices.reduce((best, choice) => (choice.cost < best.cost ? choice : best));
    placed.push({ ...box, at: label.at });
  }
  return placed;
}
