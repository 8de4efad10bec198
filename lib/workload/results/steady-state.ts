/** Whether a job reached its steady state. It is plain data. */
export interface SteadyStateResult {
  readonly isAttained: boolean;
}
