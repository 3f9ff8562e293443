import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { ORPHAN_STOP_MS } from '../actor/commands.ts';
import type { Behavior, SpawnOptions } from '../actor/definition.ts';
import { routeOf } from '../actor/route-of.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import { quote } from '../messaging/quote.ts';
import { lookUp, type SystemState } from '../system/system-state.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { HostedChildren } from './hosted-children.ts';
import type { RemoteRefProvider } from './ref-provider.ts';
import { DELETE, LOOKUP, OUTCOME, type RemoteSpawn, SPAWN, SPAWN_CHILD } from './rpc.ts';
import type { Caller, NodeRpcServer } from './rpc-server.ts';
import { protocolError } from './wire-format.ts';

/** Lets other nodes start and find actors here. */
export function hostActors(
  state: SystemState,
  refProvider: RemoteRefProvider,
  rpcServer: NodeRpcServer,
): void {
  const { runtime, names, listed } = state;
  const { env, spawner } = runtime;
  const children = new HostedChildren(env);
  refProvider.hostedChildren = children;

  const behaviorFor = ({ definition }: RemoteSpawn, { node }: Caller): Behavior => {
    if (env.draining) {
      const text = `Node ${quote(refProvider.name)} is shutting down, and starts no more actors. Choose another node.`;
      throw new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' });
    }
    const behavior = listed.get(definition);
    if (behavior) return behavior;
    env.hooks.logger.warn(
      { node, definition: definition.slice(0, 200) },
      'A node asked to spawn an actor that is not listed in `actors`',
    );
    const text = `Node ${quote(refProvider.name)} does not let others spawn ${is.show(definition)}. Add the definition to \`actors\` in its createSystem.`;
    throw new PostlaneError('DEFINITION_MISSING', text);
  };

  const optionsFor = (behavior: Behavior, remoteSpawn: RemoteSpawn): SpawnOptions<unknown> => ({
    args: remoteSpawn.args,
    place: refProvider.placeFor(behavior),
    mailbox: remoteSpawn.mailbox && parseMailbox(runtime, remoteSpawn.mailbox),
  });

  rpcServer.provide(SPAWN, (remoteSpawn, caller) => {
    const behavior = behaviorFor(remoteSpawn, caller);
    const options = { ...optionsFor(behavior, remoteSpawn), name: remoteSpawn.name };
    const spawned = names.spawn(behavior, options).then(({ ref }) => ref);
    return options.mailbox?.kind === 'recoverable' ? spawned.finally(rpcServer.sync) : spawned;
  });

  rpcServer.provide(SPAWN_CHILD, (remoteSpawn, caller) => {
    const { token, address } = remoteSpawn;
    if (!refProvider.suitsRemoteChild(remoteSpawn.mailbox?.kind ?? ''))
      throw protocolError('A child has a bad mailbox');
    if (children.has(token)) throw protocolError('A child’s token was used twice');
    try {
      const behavior = behaviorFor(remoteSpawn, caller);
      const request = spawner.request(
        behavior,
        optionsFor(behavior, remoteSpawn),
        undefined,
        undefined,
      );
      const parent = { route: routeOf('spawn', remoteSpawn.parent) };
      const child = spawner.spawn({ ...request, label: address, parent });
      children.add(token, child);
      // A root of this node all the same, so that its shutdown stops the child.
      runtime.roots.add(child);
      // Its parent has lost it or died, so nobody else would stop it.
      const orphan = (): void => void child.halt(ORPHAN_STOP_MS).catch(() => {});
      caller.onLeave.add(orphan);
      child.watch(() => {
        runtime.roots.delete(child);
        caller.onLeave.delete(orphan);
      });
      return refProvider.refs.seal(child.locate());
    } catch (error) {
      children.end(token, 'failed');
      throw error;
    }
  });

  rpcServer.provide(LOOKUP, async ({ definition, name }) => {
    const behavior = listed.get(definition);
    const route = await (behavior
      ? lookUp(state, behavior, name)
      : names.lookup(`${definition}/${name}`));
    return route?.ref;
  });

  rpcServer.provide(OUTCOME, ({ ref, id }) => ref.outcome(id).finally(rpcServer.sync));
  rpcServer.provide(DELETE, ({ ref }) => ref.delete().finally(rpcServer.sync));
}

/** A peer's choice of mailbox goes through the same checks as a user's. */
function parseMailbox(runtime: ThreadRuntime, { kind, ...options }: MailboxSpec): MailboxSpec {
  return runtime.kindNamed(kind).parse(options);
}
