import { show } from '../../base/errors.js';
import { readText } from '../../nvme/bytes.js';
import type { Command } from '../../nvme/command.js';
import { UUID_BYTES } from '../../nvme/namespace-identity.js';
import { Status } from '../../nvme/status.js';
import {
  ANY_CONTROLLER,
  ConnectData,
  ConnectField,
  ConnectStatus,
  DISCOVERY_NQN,
  IN_CONNECT_DATA,
  machineNqn,
  NQN_FIELD_BYTES,
  PROBE_QUEUE_ID,
  uuidOf,
} from '../connect.js';
import type { Endpoint } from '../sockets.js';
import {
  type Admission,
  type Answer,
  type ControllerQueue,
  type Export,
  refuse,
  TargetController,
} from './controller.js';
import { canonicalName } from './identity.js';
import { MAX_IO_QUEUES, MAX_QUEUE_ENTRIES } from './limits.js';
import type { ServeSettings } from './options.js';
import type { ServedNamespace } from './store.js';

/** The queue that a Connect command may have, once its host has authenticated if it must. */
export interface QueueGrant {
  readonly controller: TargetController;
  readonly queueId: number;
  readonly entries: number;
}

export type ConnectDecision =
  | QueueGrant
  /** A refusal. It has no `why` if it is only the answer to a probe. */
  | { readonly answer: Answer; readonly why: string | undefined };

const MAX_CONTROLLER_ID = 0xffef;

function badParameter(offset: number, why: string | undefined): ConnectDecision {
  return { answer: refuse(ConnectStatus.invalidParameter, offset), why };
}

/** Decides who may connect, and keeps their controllers. */
export class Subsystem implements Export {
  readonly nqn: string;
  readonly uuid: Buffer;
  readonly store: ServedNamespace;
  readonly controllers = new Map<number, TargetController>();
  readonly #allowHosts: readonly string[] | undefined;
  readonly #hasKeys: boolean;
  #lastId = 0;

  constructor(store: ServedNamespace, settings: ServeSettings, port: number) {
    this.store = store;
    // With the port, two drives in memory that have the same target string still get two names.
    this.nqn = settings.nqn ?? machineNqn(`subsystem ${port} ${canonicalName(store.disk.info.target)}`);
    // Linux refuses a UUID that it has seen in another subsystem, so the NQN is part of a derived one.
    this.uuid = settings.uuid ?? uuidOf(this.nqn, store.identity.text);
    this.#allowHosts = settings.allowHosts;
    this.#hasKeys = settings.keys !== undefined;
  }

  allows(hostNqn: string): boolean {
    return this.#allowHosts?.includes(hostNqn) ?? true;
  }

  /** Discovery is open to all, as on Linux's target, because nvme-cli gives a discovery controller no key. */
  demandsAuthentication({ admission }: TargetController): boolean {
    return this.#hasKeys && admission.subsystemNqn !== DISCOVERY_NQN;
  }

  /**
   * Gives a connection the queue that it was granted. Until then it has no hold on the controller, so a peer that cannot
   * authenticate keeps nobody out. It returns false if the controller has ended, or the place was taken, in the meantime.
   */
  install({ controller, queueId }: QueueGrant, queue: ControllerQueue): boolean {
    const holder = this.controllers.get(controller.id);
    const free = queueId === 0 ? holder === undefined : holder === controller && controller.accepts(queueId);
    if (!free) return false;
    this.controllers.set(controller.id, controller);
    controller.queues.set(queueId, queue);
    return true;
  }

  /** Judges a Connect command. For an admin queue it makes the controller. */
  admit(command: Required<Command>, data: Buffer, local: Endpoint): ConnectDecision {
    if ((command.dword10 & 0xffff) !== 0 || data.length !== ConnectData.bytes) {
      return { answer: refuse(ConnectStatus.format), why: 'its Connect command has an unknown format' };
    }
    const admission: Admission = {
      subsystemNqn: readText(data, ConnectData.subsystemNqn, NQN_FIELD_BYTES),
      hostNqn: readText(data, ConnectData.hostNqn, NQN_FIELD_BYTES),
      hostId: data.toString('hex', ConnectData.hostId, ConnectData.hostId + UUID_BYTES),
      keepAliveMs: command.dword12,
    };
    const { subsystemNqn, hostNqn } = admission;
    if (subsystemNqn !== this.nqn && subsystemNqn !== DISCOVERY_NQN) {
      return badParameter(
        IN_CONNECT_DATA | ConnectData.subsystemNqn,
        `it asked for the subsystem ${show(subsystemNqn)}`,
      );
    }
    if (subsystemNqn === this.nqn && !this.allows(hostNqn)) {
      return { answer: refuse(ConnectStatus.invalidHost), why: `the host ${show(hostNqn)} is not allowed` };
    }
    const entries = (command.dword11 & 0xffff) + 1;
    // A full queue has one entry empty, and some hosts ask for that one on top of CAP's limit.
    if (entries < 2 || entries > MAX_QUEUE_ENTRIES + 1) {
      return badParameter(ConnectField.queueSize, `it asked for a queue of ${entries} entries`);
    }
    const queueId = command.dword10 >>> 16;
    const controllerId = data.readUInt16LE(ConnectData.controllerId);
    if (queueId !== 0) return this.#join(this.controllers.get(controllerId), admission, queueId, entries);
    if (controllerId !== ANY_CONTROLLER) {
      return badParameter(IN_CONNECT_DATA | ConnectData.controllerId, `it asked for controller ${controllerId}`);
    }
    return { controller: this.#create(admission, local), queueId, entries };
  }

  #create(admission: Admission, local: Endpoint): TargetController {
    do this.#lastId = (this.#lastId % MAX_CONTROLLER_ID) + 1;
    while (this.controllers.has(this.#lastId));
    return new TargetController(this.#lastId, admission, this, local);
  }

  #join(controller: TargetController | undefined, asker: Admission, queueId: number, entries: number): ConnectDecision {
    const owner = controller?.admission;
    const same = owner?.hostNqn === asker.hostNqn && owner.hostId === asker.hostId;
    const owned = controller !== undefined && same && owner.subsystemNqn === asker.subsystemNqn;
    if (queueId === PROBE_QUEUE_ID) {
      // A probe from the controller's own host means that the host has abandoned it, so it is closed now, or as soon as
      // the host has authenticated. The namespace's fence holds back later writes until its last ones are done.
      if (owned && this.demandsAuthentication(controller)) return { controller, queueId, entries };
      if (owned) controller.end();
      return badParameter(IN_CONNECT_DATA | ConnectData.controllerId, undefined);
    }
    if (!owned) {
      return badParameter(IN_CONNECT_DATA | ConnectData.controllerId, 'it named a controller that is not its own');
    }
    if (queueId > MAX_IO_QUEUES || asker.subsystemNqn === DISCOVERY_NQN) {
      return badParameter(ConnectField.queueId, `it asked for queue ${queueId}`);
    }
    if (!controller.accepts(queueId)) {
      return { answer: refuse(Status.commandSequenceError), why: `it asked for queue ${queueId} out of turn` };
    }
    return { controller, queueId, entries };
  }
}
