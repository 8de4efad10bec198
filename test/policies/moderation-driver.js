import { Op } from '#lib/base/operations.js';
import { Mark, Wait, WaitMode } from '#lib/base/request.js';

export const DEPTH = 64;

/**
 * Drives a policy in virtual time, as an ideal backend would. A request is `{ atNs, latencyNs, mark }`, in order of
 * `atNs`. With `counts: false` the backend ignores a wait for a count, as the event loop does. Returns the requests
 * with `doneNs`, `deliveredNs` and their `order` of delivery, and the deliveries as lists of indexes.
 */
export function drive(policy, script, { counts = true } = {}) {
  const requests = script.map((request, index) => ({ mark: Mark.none, ...request, index, deliveries: 0 }));
  const free = Array.from({ length: DEPTH }, (_, slot) => slot);
  const bySlot = [];
  const slots = new Int32Array(DEPTH);
  const deliveries = [];
  let inFlight = [];
  let [nowNs, next, order, wakeups] = [0, 0, 0, 0];

  for (let turn = 0; next < requests.length || free.length < DEPTH; turn++) {
    if (turn > 1e6) throw new Error('the policy makes no progress');
    for (; next < requests.length && requests[next].atNs <= nowNs && free.length > 0; next++) {
      const request = requests[next];
      request.slot = free.pop();
      request.doneNs = nowNs + request.latencyNs;
      const later = requests.slice(next + 1, next + 1 + free.length);
      const submission = { following: later.filter(({ atNs }) => atNs <= nowNs).length, isLimited: false };
      request.quiet = policy.submitted(request.slot, Op.read, 4096, request.mark, { nowNs }, submission);
      bySlot[request.slot] = request;
      inFlight.push(request);
    }
    inFlight.sort((a, b) => a.doneNs - b.doneNs);
    const submitNs = next < requests.length && free.length > 0 ? requests[next].atNs : Infinity;
    const wakeNs = free.length < DEPTH ? endOfWait(policy, inFlight, nowNs, counts) : Infinity;
    if (Math.min(wakeNs, submitNs) === Infinity) throw new Error('the policy sleeps for ever');
    if (wakeNs > nowNs && wakeNs <= submitNs) wakeups++;
    nowNs = Math.max(nowNs, Math.min(wakeNs, submitNs));

    const found = inFlight.filter((request) => request.doneNs <= nowNs);
    inFlight = inFlight.slice(found.length);
    slots.set(found.map((request) => request.slot));
    const delivered = [...slots.subarray(0, policy.looked(slots, found.length, { nowNs }))].map((slot) => bySlot[slot]);
    for (const request of delivered) {
      Object.assign(request, { deliveredNs: nowNs, order: order++, deliveries: request.deliveries + 1 });
      free.push(request.slot);
    }
    if (delivered.length > 0) deliveries.push(delivered.map((request) => request.index));
  }
  return { requests, deliveries, wakeups };
}

function endOfWait(policy, inFlight, nowNs, counts) {
  const wait = Object.assign(new Wait(), { nowNs, mode: WaitMode.sleep });
  policy.plan(wait, 1);
  const nth = (list, count) => list[count - 1]?.doneNs ?? Infinity;
  if (wait.mode === WaitMode.poll) return Math.min(wait.untilNs, nth(inFlight, 1));
  const loud = inFlight.filter((request) => !request.quiet);
  return Math.min(wait.untilNs, nth(loud, wait.loud), counts ? nth(inFlight, wait.count) : Infinity);
}
