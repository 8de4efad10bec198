// The build replaces this module with a bundle of what it exports, so that users install neither library.
export type { Markish, PlotOptions } from '@observablehq/plot';
export { axisX, axisY, barX, dot, frame, line, plot, rect, ruleX, ruleY, text } from '@observablehq/plot';
export { parseHTML } from 'linkedom';
