import { DeadRoute } from '../actor/dead-route.ts';
import { WaitFreeKind } from '../mailboxes/wait-free/kind.ts';
import { InMemoryKind } from '../threads/in-memory-kind.ts';
import type { MailboxKind } from '../threads/mailbox-kind.ts';
import { lacking } from '../threads/spawner.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';

/** Fills a new thread's table of kinds. A node and a store replace their entries as they open. */
export function addMailboxKinds(runtime: ThreadRuntime): void {
  runtime.addKind(new InMemoryKind(runtime));
  runtime.addKind(new WaitFreeKind(runtime));
  runtime.addKind(unavailable(runtime, 'distributed', 'node'));
  runtime.addKind(unavailable(runtime, 'recoverable', 'store'));
}

/** A kind that needs an option which `createSystem` was not given. */
function unavailable({ env }: ThreadRuntime, name: string, option: string): MailboxKind {
  return {
    name,
    confirmsSends: true,
    spansNodes: false,
    parse: () => Object.freeze({ kind: name }),
    spawn({ behavior }) {
      throw lacking(behavior, `a ${name}() mailbox`, `the \`${option}\` option`);
    },
    resolve: (locator) => new DeadRoute(env, locator, 'stopped'),
  };
}
