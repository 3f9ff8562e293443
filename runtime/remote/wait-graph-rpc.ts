import { sleep } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import type { WaitGraph } from '../threads/wait-graph.ts';
import { procedure } from './rpc.ts';

/** A node that does not serve it says so, and cycles through that node go unnoticed. */
export const WAITS = procedure<object, WaitGraph>('waits', {});

const ANSWER_MS = 3_000;

const isGraph = (value: Partial<WaitGraph> | undefined): value is WaitGraph =>
  Array.isArray(value?.full) && Array.isArray(value.waits) && value.waits.every(is.record.accepts);

/** The graphs among `answers` that come in time. */
export async function graphsAmong(answers: readonly Promise<WaitGraph>[]): Promise<WaitGraph[]> {
  const graphs: WaitGraph[] = [];
  const over = new AbortController();
  const all = answers.map(async (answer) => graphs.push(await answer));
  await Promise.race([Promise.allSettled(all), sleep(ANSWER_MS, over.signal)]);
  over.abort();
  return graphs.filter(isGraph);
}
