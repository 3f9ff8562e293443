import { PostlaneError } from '../errors.ts';
import {
  checkOptions,
  flag,
  integer,
  MAX_DELAY_MS,
  oneOf,
  type Rule,
  rule,
  text,
} from '../validation.ts';

/** Where the messages of a `distributed()` mailbox wait, and how many may. */
export interface DistributedOptions {
  /** Default `'slotqueue'`. With `'quorum'`, messages wait on `replicas` and outlive a node. */
  readonly algorithm?: 'slotqueue' | 'ltqueue' | 'quorum' | undefined;
  /** Messages that each sending node may have outstanding. Default 100,000. */
  readonly capacity?: number | undefined;
  /** Bytes that each sending node may have outstanding, unless in one message. Default 64 MiB. */
  readonly capacityBytes?: number | undefined;
  /** Bytes that the actor's node fetches ahead. Default 1 MiB. */
  readonly prefetchBytes?: number | undefined;
  /** How long a silent sender (default the node's `unreachableMs`) or replica (500) is waited for. */
  readonly deadlineMs?: number | undefined;
  /** For `'quorum'`: the names of the nodes that hold the messages. */
  readonly replicas?: readonly string[] | undefined;
  /** For `'quorum'`: how many replicas each write and read goes to. Default a majority. */
  readonly quorum?: number | undefined;
  /** Accepts a `quorum` below a majority, which loses messages. */
  readonly allowLoss?: boolean | undefined;
}

export type QueueSettings = Required<DistributedOptions>;

const distributedRules: Readonly<Record<keyof DistributedOptions, Rule>> = {
  algorithm: oneOf('slotqueue', 'ltqueue', 'quorum'),
  capacity: integer(1),
  capacityBytes: integer(1),
  prefetchBytes: integer(1, 32 * 2 ** 20),
  deadlineMs: integer(1, MAX_DELAY_MS),
  replicas: rule(
    'a list of one or more node names, each given once',
    (value) =>
      Array.isArray(value) &&
      value.length > 0 &&
      [...value].every(text.accepts) &&
      new Set(value).size === value.length,
  ),
  quorum: integer(1),
  allowLoss: flag,
};

/** Checks `options`, which errors call `where`, and fills in the defaults. The result is plain data. */
export function queueSettings(where: string, options?: DistributedOptions): QueueSettings {
  const isQuorum = options?.algorithm === 'quorum';
  checkOptions(where, options, distributedRules, isQuorum ? ['replicas'] : []);
  const given = options ?? {};
  const { replicas = [], quorum = (replicas.length >> 1) + 1, allowLoss = false } = given;
  const bad = (problem: string): PostlaneError =>
    new PostlaneError('BAD_OPTION', `${where}: ${problem}`);
  if (!isQuorum) {
    const stray = (['replicas', 'quorum', 'allowLoss'] as const).find(
      (name) => given[name] !== undefined,
    );
    if (stray) throw bad(`${stray} needs algorithm: 'quorum'.`);
  } else if (quorum > replicas.length) {
    throw bad(`quorum must be at most the number of replicas, ${replicas.length}, not ${quorum}.`);
  } else if (2 * quorum <= replicas.length && !allowLoss) {
    const percent = (100 * missChance(replicas.length, quorum)).toPrecision(3);
    throw bad(
      `a quorum of ${quorum} in ${replicas.length} loses up to ${percent}% of messages. Use a majority, or pass allowLoss: true.`,
    );
  }
  return {
    algorithm: given.algorithm ?? 'slotqueue',
    capacity: given.capacity ?? 100_000,
    capacityBytes: given.capacityBytes ?? 64 * 2 ** 20,
    prefetchBytes: given.prefetchBytes ?? 2 ** 20,
    deadlineMs: given.deadlineMs ?? (isQuorum ? 500 : 10_000),
    replicas: [...replicas],
    quorum,
    allowLoss,
  };
}

/** The chance that two random quorums have no replica in common. */
function missChance(replicas: number, quorum: number): number {
  let chance = 1;
  for (let taken = 0; taken < quorum; taken++) {
    chance *= (replicas - quorum - taken) / (replicas - taken);
  }
  return chance;
}
