import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import type { Behavior, SpawnOptions } from '../actor/definition.ts';
import { routeOf } from '../actor/route-of.ts';
import { ORPHAN_STOP_MS } from '../actor/supervision.ts';
import { distributed } from '../mailboxes/distributed/spec.ts';
import { inMemory, type MailboxSpec, waitFree } from '../mailboxes/mailbox.ts';
import { quote } from '../messaging/quote.ts';
import { recoverable } from '../persistence/options.ts';
import { type Core, lookUp } from '../system/system-state.ts';
import { Children } from './hosted-children.ts';
import type { Outpost } from './ref-provider.ts';
import { DELETE, LOOKUP, OUTCOME, SPAWN, SPAWN_CHILD, type Wish } from './rpc.ts';
import type { Caller, Reception } from './rpc-server.ts';
import { breach } from './wire-format.ts';

/** A peer's choice of mailbox goes through the same checks as a user's. */
const MAILBOXES = new Map<unknown, (options: object) => MailboxSpec>([
  ['inMemory', inMemory],
  ['waitFree', waitFree],
  ['distributed', distributed],
  ['recoverable', recoverable],
]);

const CHILD_MAILBOXES = is.oneOf('inMemory', 'waitFree');

/** Lets other nodes start and find actors here. */
export function hostActors(core: Core, outpost: Outpost, reception: Reception): void {
  const { site, names, listed } = core;
  const { stage, spawner } = site;
  const children = new Children(site);

  const behaviorFor = ({ definition }: Wish, { node }: Caller): Behavior => {
    if (stage.draining) {
      const text = `Node ${quote(outpost.name)} is shutting down, and starts no more actors. Choose another node.`;
      throw new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' });
    }
    const behavior = listed.get(definition);
    if (behavior) return behavior;
    stage.world.logger.warn(
      { node, definition: definition.slice(0, 200) },
      'A node asked to spawn an actor that is not listed in `actors`',
    );
    const text = `Node ${quote(outpost.name)} does not let others spawn ${is.show(definition)}. Add the definition to \`actors\` in its createSystem.`;
    throw new PostlaneError('DEFINITION_MISSING', text);
  };

  const optionsFor = (behavior: Behavior, wish: Wish): SpawnOptions<unknown> => ({
    args: wish.args,
    place: outpost.placeFor(behavior),
    mailbox: mailboxFor(wish),
  });

  reception.provide(SPAWN, (wish, caller) => {
    const behavior = behaviorFor(wish, caller);
    const options = { ...optionsFor(behavior, wish), name: wish.name };
    const spawned = names.spawn(behavior, options).then(({ ref }) => ref);
    return options.mailbox?.kind === 'recoverable' ? spawned.finally(reception.sync) : spawned;
  });

  reception.provide(SPAWN_CHILD, (wish, caller) => {
    const { token, address } = wish;
    if (!CHILD_MAILBOXES.accepts(wish.mailbox?.kind)) throw breach('A child has a bad mailbox');
    if (children.has(token)) throw breach('A child’s token was used twice');
    try {
      const behavior = behaviorFor(wish, caller);
      const request = spawner.request(behavior, optionsFor(behavior, wish), undefined, undefined);
      const parent = { route: routeOf('spawn', wish.parent) };
      const child = spawner.spawn({ ...request, label: address, parent });
      children.add(token, child);
      // A root of this node all the same, so that its shutdown stops the child.
      site.roots.add(child);
      // Its parent has lost it or died, so nobody else would stop it.
      const orphan = (): void => void child.halt(ORPHAN_STOP_MS).catch(() => {});
      caller.onLeave.add(orphan);
      child.watch(() => {
        site.roots.delete(child);
        caller.onLeave.delete(orphan);
      });
      return outpost.refs.seal(child.locate());
    } catch (error) {
      children.end(token, 'failed');
      throw error;
    }
  });

  reception.provide(LOOKUP, async ({ definition, name }) => {
    const behavior = listed.get(definition);
    const route = await (behavior
      ? lookUp(core, behavior, name)
      : names.lookup(`${definition}/${name}`));
    return route?.ref;
  });

  reception.provide(OUTCOME, ({ ref, id }) => ref.outcome(id).finally(reception.sync));
  reception.provide(DELETE, ({ ref }) => ref.delete().finally(reception.sync));
}

function mailboxFor({ mailbox }: Wish): MailboxSpec | undefined {
  if (mailbox === undefined) return undefined;
  const { kind, ...options } = mailbox;
  is.checkValue('spawn', 'the kind of mailbox', kind, is.oneOf(...MAILBOXES.keys()));
  return MAILBOXES.get(kind)?.(options);
}
