import type { Logger } from 'pino';
import type { Reply } from '../messaging/reply.ts';
import { SERVICES } from './inbox-format.ts';
import type { ThreadChannels } from './thread-channels.ts';

/** The name and types of something that one thread's runtime does for another's. */
export interface Service<Argument, Result = void> {
  readonly name: string;
  /** Carries the types. It has no value. */
  readonly signature?: (argument: Argument) => Result;
}

export const service = <Argument, Result = void>(name: string): Service<Argument, Result> => ({
  name,
});

type Provider = (argument: unknown, from: number) => unknown;

/**
 * Calls between the runtimes of two threads. They need no room, keep their order with messages to
 * `inMemory` actors, and are lost if either thread dies. A thread may call itself.
 */
export class ThreadRpc {
  private readonly channels: ThreadChannels;
  private readonly logger: () => Logger;
  private readonly providers = new Map<string, Provider>();

  constructor(channels: ThreadChannels, logger: () => Logger) {
    this.channels = channels;
    this.logger = logger;
  }

  provide<A, R>(
    { name }: Service<A, R>,
    provider: (argument: A, from: number) => R | Promise<R>,
  ): void {
    this.providers.set(name, provider as Provider);
  }

  notify<A>(thread: number, { name }: Service<A, unknown>, argument: A): void {
    this.channels.at(thread).send(SERVICES, 0, name, argument);
  }

  /** Rejects with `WORKER_DIED` if the thread dies before it answers. */
  call<A, R>(thread: number, { name }: Service<A, R>, argument: A): Promise<R> {
    return new Promise((resolve, reject) => {
      const channel = this.channels.at(thread);
      const ticket = this.channels.nextTicket();
      channel.send(SERVICES, ticket, name, argument);
      channel.calls.add(ticket, { resolve, reject } as Reply);
    });
  }

  serve(from: number, name: string, argument: unknown, reply: Reply | undefined): void {
    const fail = (error: unknown): void => {
      if (reply) reply.reject(error);
      else this.logger().error({ err: error, service: name }, 'An internal call failed');
    };
    try {
      const result = (this.providers.get(name) as Provider)(argument, from);
      if (result instanceof Promise) result.then((value) => reply?.resolve(value), fail);
      else reply?.resolve(result);
    } catch (error) {
      fail(error);
    }
  }
}
