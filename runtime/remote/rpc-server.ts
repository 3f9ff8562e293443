import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import type { ErrorReporter } from '../messaging/late-errors.ts';
import { quote } from '../messaging/quote.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Serializer } from '../messaging/serializer.ts';
import type { MailInTransit } from '../threads/mail-in-transit.ts';
import type { Target } from './inbound-channel.ts';
import type { InboundSession } from './inbound-session.ts';
import type { RemoteRefProvider } from './ref-provider.ts';
import { windowOf } from './ref-serializer.ts';
import type { Procedure } from './rpc.ts';
import { protocolError } from './wire-format.ts';

/** Who called a procedure. */
export type Caller = Pick<InboundSession, 'node' | 'onLeave' | 'hasLeft'>;

type Provider = (argument: unknown, caller: Caller) => unknown;

/** The calls from one sender that may be unfinished at once. */
const MAX_CALLS = 2 ** 20;

/** On the main thread: finds the actors, and runs the procedures, that other nodes ask for. */
export class NodeRpcServer {
  readonly name: string;
  readonly values: Serializer;
  readonly reporter: ErrorReporter;
  readonly inTransit: MailInTransit;
  /** False until the system's store, if it has one, is open. */
  isOpen = false;
  /** Set for a buffered store, none of whose answers may cross a link before this resolves. */
  sync: Target['sync'] = undefined;
  private readonly refProvider: RemoteRefProvider;
  private readonly providers = new Map<string, [Procedure<never, unknown>, Provider]>();
  private readonly unfinished = new WeakMap<InboundSession, { calls: number }>();

  constructor(refProvider: RemoteRefProvider) {
    this.refProvider = refProvider;
    this.name = refProvider.name;
    this.values = refProvider.serializer;
    this.reporter = refProvider.runtime.env.hooks;
    this.inTransit = refProvider.runtime.inTransit;
  }

  /** A provider that throws `PROTOCOL_ERROR` at once has its caller cut off. */
  provide<A, R>(
    procedure: Procedure<A, R>,
    provider: (argument: A, caller: Caller) => R | Promise<R>,
  ): void {
    this.providers.set(procedure.name, [procedure, provider as Provider]);
  }

  /** The actor that a channel is opened to. */
  find(wire: unknown): Target {
    const { refs, runtime, name } = this.refProvider;
    const locator = refs.check(wire);
    if ((locator.home?.node ?? name) !== name && locator.kind !== 'distributed') {
      throw protocolError(
        `A channel was opened to ${quote(locator.address)}, which is on another node`,
      );
    }
    const sync = locator.kind === 'recoverable' ? this.sync : undefined;
    return {
      route: runtime.resolver.resolve(locator),
      inTransit: this.inTransit,
      window: windowOf(locator),
      sync,
    };
  }

  serve(inbound: InboundSession, name: string, argument: unknown, reply: Reply | undefined): void {
    const [procedure, provider] = this.providers.get(name) ?? [];
    const fail = (error: unknown): void => {
      if (reply) reply.reject(error);
      else {
        const fields = { err: error, node: inbound.node, request: name };
        this.refProvider.runtime.env.hooks.logger.error(fields, 'A request from a node failed');
      }
    };
    if (procedure === undefined || provider === undefined) {
      if (!reply)
        throw protocolError(`A request for ${is.show(name)} came, which is not served here`);
      const text = `Node ${quote(this.refProvider.name)} does not serve ${is.show(name)}. Give both nodes the same version of postlane, and the same kind of store.`;
      fail(new PostlaneError('NOT_ALLOWED', text, { delivery: 'not-sent' }));
      return;
    }
    const { rules } = procedure;
    is.checkOptions(`A request for ${name}`, argument ?? null, rules, Object.keys(rules));
    const load = this.unfinished.get(inbound) ?? { calls: 0 };
    if (load.calls >= MAX_CALLS) throw protocolError(`${MAX_CALLS} requests are unfinished`);
    let result: unknown;
    try {
      result = provider(argument, inbound);
    } catch (error) {
      if (error instanceof PostlaneError && error.code === 'PROTOCOL_ERROR') throw error;
      fail(error);
      return;
    }
    if (!(result instanceof Promise)) reply?.resolve(result);
    else {
      load.calls++;
      this.unfinished.set(inbound, load);
      result.then((value) => reply?.resolve(value), fail).finally(() => load.calls--);
    }
  }
}
