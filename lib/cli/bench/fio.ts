import { FIO_CONVENTIONS } from '../../workload/jobs/conventions.js';
import type { Subcommand } from '../shared/command.js';
import { command as bench, runBench } from './index.js';

export const command: Subcommand = {
  usage: '[OPTIONS] [JOB.fio…]',
  description: "Runs jobs as `qpair bench` does, but with fio's conventions.",
  options: bench.options,
  run: (args) => runBench(args, FIO_CONVENTIONS),
};
