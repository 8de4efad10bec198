import { insistsOnPolling } from '#lib/base/request.js';
import { choosePolicy, POLICY_NAMES } from '#lib/policies/index.js';

export { POLICY_NAMES };

/** The policies that work on every target. The others need the kernel to poll a device. */
export const PORTABLE_POLICIES = POLICY_NAMES.filter((name) => !insistsOnPolling(choosePolicy(name).polling));
