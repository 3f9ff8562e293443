import {
  type DistributedOptions,
  type QueueSettings,
  queueSettings,
} from '../../../mailboxes/distributed/options.ts';
import * as is from '../../../mailboxes/validation.ts';
import { nodeName, nodeUrl } from '../../../transports/websocket/names.ts';
import type { Locator } from '../../actor/route.ts';
import { protocolError } from '../../remote/wire-format.ts';
import type { SystemAddress } from '../../threads/announcements.ts';

/** Finds an actor with a `distributed` mailbox. */
export interface QueueLocator extends Locator {
  readonly kind: 'distributed';
  readonly home: SystemAddress & { readonly node: string };
  readonly id: number;
  readonly capacity: number;
  /** A {@link QueueConfig}, as JSON. */
  readonly plan: string;
}

/** What a sender needs to join an actor's queue. */
export interface QueueConfig {
  readonly options: DistributedOptions;
  /** The queue goes by the actor's address, and so outlasts it for a successor on any node. */
  readonly isLasting: boolean;
  /** Where the replicas listen, as far as the actor's node knew. */
  readonly urls: readonly (readonly [node: string, url: string])[];
}

const PLAN_RULES = {
  options: is.record,
  isLasting: is.flag,
  urls: is.rule(
    'a list of nodes and their addresses',
    (value) =>
      Array.isArray(value) &&
      value.every((pair) => nodeName.accepts(pair?.[0]) && nodeUrl.accepts(pair[1])),
  ),
};

/** Reads a locator's plan. Throws if it is not one that a node would write. */
export function configOf(
  locator: QueueLocator,
): QueueConfig & { readonly settings: QueueSettings } {
  is.checkValue('A ref', 'home.node', locator.home?.node, nodeName);
  is.checkValue('A ref', 'id', locator.id, is.integer(1));
  const plan: QueueConfig = parsed(locator.plan);
  is.checkOptions('A ref’s plan', plan, PLAN_RULES, Object.keys(PLAN_RULES));
  const settings = queueSettings('distributed', plan.options);
  for (const replica of settings.replicas) {
    is.checkValue('distributed', 'each of replicas', replica, nodeName);
  }
  if (plan.isLasting) is.checkValue('distributed', 'the address', locator.address, aQueueName);
  else is.checkValue('A ref', 'home.system', lifeOf(locator), aQueueName);
  return { ...plan, settings };
}

const aQueueName = is.rule('at most 1,024 characters', (name) => (name as string).length <= 1024);

/** Names one actor among all that any node has had. */
export const lifeOf = ({ home, id }: QueueLocator): string => `${home.system}#${id}`;

export const queueOf = (locator: QueueLocator, { isLasting }: QueueConfig): string =>
  isLasting ? locator.address : lifeOf(locator);

function parsed(json: string): QueueConfig {
  try {
    return JSON.parse(json);
  } catch {
    throw protocolError('A ref’s plan is not JSON');
  }
}
