import type { OptionSpecs } from '../../base/input/arguments.js';
import { DATA_OPTIONS } from './fields/data.js';
import { FILE_OPTIONS } from './fields/files.js';
import { GROUP_OPTIONS } from './fields/grouping.js';
import { KERNEL_OPTIONS } from './fields/kernel.js';
import { LIMIT_OPTIONS } from './fields/limits.js';
import { LOG_OPTIONS } from './fields/logs.js';
import { PATTERN_OPTIONS } from './fields/pattern.js';
import { QUEUE_OPTIONS } from './fields/queue.js';
import { REPORT_OPTIONS } from './fields/reporting.js';
import { STEADY_STATE_OPTIONS } from './fields/steady-state.js';
import { TIMING_OPTIONS } from './fields/timing.js';
import { VERIFY_OPTIONS } from './fields/verify.js';

/** Each module of `fields/` lists the options that it reads. */
const WORKLOAD = {
  name: { value: 'NAME', help: 'start a job; the options before the first job apply to all' },
  kb_base: { value: 'N', help: '' },
  gtod_reduce: { help: '' },
  disable_slat: { help: '' },
  ...FILE_OPTIONS,
  ...PATTERN_OPTIONS,
  ...TIMING_OPTIONS,
  ...QUEUE_OPTIONS,
  ...KERNEL_OPTIONS,
  ...DATA_OPTIONS,
  ...VERIFY_OPTIONS,
  ...LIMIT_OPTIONS,
  ...STEADY_STATE_OPTIONS,
  ...GROUP_OPTIONS,
  ...REPORT_OPTIONS,
  ...LOG_OPTIONS,
} as const satisfies OptionSpecs;

export type OptionName = keyof typeof WORKLOAD;

const words = (text: string) => text.trim().split(/\s+/);

/** Options that change only how fio itself works. */
const HARMLESS_FLAGS = words(`thread threads fixedbufs registerfiles nonvectored userspace_reap disable_lat disable_clat
  disable_bw disable_bw_measurement softrandommap create_serialize create_fsync error_dump unique_filename
  experimental_verify verify_write_sequence verify_header_seed verifysort`);
const HARMLESS_VALUES = words(`clocksource mem iomem mem_align iomem_align hugepage-size verify_async verify_async_cpus
  verify_interval flow_watermark gtod_cpu verifysort_nr`);
export const HARMLESS_OPTIONS: readonly string[] = [...HARMLESS_FLAGS, ...HARMLESS_VALUES];

/**
 * Options that leave the requests as they are, but would move fio's figures. The report says that they had no effect.
 */
export const NOTED_OPTIONS: readonly string[] = words('force_async openfiles thinktime_spin');

/** Options that are accepted only with a value that says what qpair does anyway. */
export const FIXED_OPTIONS: Readonly<Record<string, readonly string[]>> = {
  allow_mounted_write: ['0'],
  atomic: ['0'],
  cmd_type: ['nvme'],
  lockfile: ['none'],
  unlink_each_loop: ['0'],
};

/** Every option that a job may have. */
export const JOB_OPTIONS: OptionSpecs = {
  ...WORKLOAD,
  ...Object.fromEntries([
    ...[...HARMLESS_FLAGS, ...Object.keys(FIXED_OPTIONS)].map((name) => [name, { help: '' }]),
    ...[...HARMLESS_VALUES, ...NOTED_OPTIONS].map((name) => [name, { value: 'VALUE', help: '' }]),
  ]),
};

const normalized = (spelling: string) => spelling.replaceAll('-', '_').toLowerCase();

const MAIN_NAMES = new Map(
  Object.entries(JOB_OPTIONS).flatMap(([name, { aliases = [] }]) =>
    [name, ...aliases].map((spelling) => [normalized(spelling), name] as const),
  ),
);

/** The name under which `JOB_OPTIONS` lists an option, however it was spelt, and in any letter case. */
export function mainName(spelling: string): string | undefined {
  return MAIN_NAMES.get(normalized(spelling));
}
