import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Job } from '../patterns/job.ts';
import { jobId } from './ids.ts';
import { covers, type Ranges } from './integer-ranges.ts';
import { requestFor } from './protocol.ts';
import type { StoredRoute } from './stored-route.ts';

/** The job `name` of a recoverable actor. */
export function storedJob(where: string, route: StoredRoute, name: string): Job {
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
