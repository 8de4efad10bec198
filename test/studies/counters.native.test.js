import { readdirSync } from 'node:fs';
import { expect, it } from 'vitest';
import { addon } from '#lib/base/addon.js';
import { CycleCounter, measureClockHz, sumDeviceInterrupts } from '#lib/studies/profile/counters.js';

/** PERF_TYPE_SOFTWARE and PERF_COUNT_SW_PAGE_FAULTS: every kernel has it, and it tells the two modes apart. */
const PAGE_FAULTS = { type: 1, config: 2 };
const descriptors = () => readdirSync('/proc/self/fd').length;

it('counts an event in user mode apart from the kernel', ({ skip }) => {
  const counter = CycleCounter.open(PAGE_FAULTS);
  if (typeof counter === 'string') skip(counter);
  const before = counter.read();
  Buffer.allocUnsafeSlow(128 * 2 ** 20).fill(1);
  const after = counter.read();
  counter.close();
  // At least one for each huge page.
  expect(after.user - before.user).toBeGreaterThanOrEqual(64);
  expect(after.kernel - before.kernel).toBeLessThan(after.user - before.user);
});

it('says why there is no counter, and keeps no descriptor', () => {
  const before = descriptors();
  expect(CycleCounter.open({ type: 0x7fff_0000, config: 0 })).toMatch(/hardware counters/);
  expect(descriptors()).toBe(before);
});

it('throws on wrong arguments', () => {
  for (const args of [[], ['a', 0, true], [0, -1, true], [0, 0, {}]])
    expect(() => addon().openCounter(...args)).toThrow();
});

it('measures a clock rate that a processor can have', () => {
  expect(measureClockHz()).toBeGreaterThan(2e8);
  expect(measureClockHz()).toBeLessThan(8e9);
});

it("adds up devices' interrupts, and not timers' or other CPUs'", () => {
  const text = `      CPU0   CPU1
  0:    50      0  IO-APIC   2-edge      timer
 36:     7   1000  PCI-MSIX 524288 1-edge  nvme0q1
 37:    20      0  PCI-MSIX 524289 2-edge  nvme0q2
LOC:  9999   9999  Local timer interrupts
RES:    11     11  Rescheduling interrupts`;
  expect(sumDeviceInterrupts(text)).toBe(1027);
});
