import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Route } from '../actor/route.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import type { Job } from '../patterns/job.ts';
import { covers, type Ranges } from './coordinator/ranges.ts';
import { jobId } from './ids.ts';
import { type Request, requestFor, type StoredLocator } from './protocol.ts';
import type { StoredSerializer } from './stored-serializer.ts';

/** What a job needs of a `StoredRoute`. */
interface Target extends Route {
  readonly to: StoredLocator;
  readonly client: {
    readonly storedSerializer: StoredSerializer;
    runningRoute(): unknown;
    call<T>(request: Request): Promise<T>;
  };
  post(
    name: string,
    payload: Uint8Array,
    id: string,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown>;
}

/** The job `name` of a recoverable actor. */
export function storedJob(where: string, route: Target, name: string): Job {
  const { client } = route;
  if (client.runningRoute() !== undefined) {
    const text = `${where}: a job cannot be part of a recoverable actor's turn. Run it from outside.`;
    throw new PostlaneError('NOT_ALLOWED', text);
  }
  return {
    async merged() {
      const ranges = await client.call<Ranges>(requestFor('job', route.to, name));
      return (position) => covers(ranges, position);
    },
    async merge(message, position, result, options) {
      route.env.checkOpen(route, message);
      const payload = client.storedSerializer.pack(result, 'payload');
      return route.post(message, payload, jobId(name, position), options, true);
    },
    async clear() {
      await client.call(requestFor('clear', route.to, name));
    },
  };
}
