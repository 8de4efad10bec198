import { FIO_CONVENTIONS } from '../../workload/jobs/conventions.js';
import { runnerWith } from '../bench/index.js';

export const command = {
  usage: '[OPTIONS] [JOB.fio…]',
  description: `Runs jobs as "qpair bench" does, but with fio's command line, defaults, files and output.
It is also installed as qpair-fio, for programs that run fio.`,
  ...runnerWith(FIO_CONVENTIONS),
};
