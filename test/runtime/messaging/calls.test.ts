import { expect, it } from 'vitest';
import { PostlaneError } from '../../../dist/mailboxes/errors.js';
import { InboundCalls } from '../../../dist/runtime/messaging/inbound-calls.js';
import { reportLateError } from '../../../dist/runtime/messaging/late-errors.js';
import { PendingCalls } from '../../../dist/runtime/messaging/pending-calls.js';
import { seeded } from '../../support/random.ts';

it('PendingCalls answers as a map does, while its ring grows and overflows', () => {
  const random = seeded(1);
  const below = (limit: number) => Math.floor(random() * limit);
  const calls = new PendingCalls<number>();
  const model = new Map<number, number>();
  const first = 2 ** 42;
  const got: unknown[] = [];
  const wanted: unknown[] = [];
  for (let ticket = first; ticket < first + 30_000; ticket += 1 + below(2)) {
    calls.add(ticket, -ticket);
    model.set(ticket, -ticket);
    const answered = ticket - below(Math.min(ticket - first + 1, 6000));
    got.push(calls.get(answered), calls.take(answered), calls.size);
    wanted.push(model.get(answered), model.get(answered));
    model.delete(answered);
    wanted.push(model.size);
  }
  expect(got).toEqual(wanted);
  expect([calls.takeOldest(), calls.size]).toEqual([[...model.values()], 0]);
});

it('InboundCalls forgets a thread’s oldest calls past its limit, and all at its death', () => {
  const calls = new InboundCalls<string>(4);
  calls.add(2, 1, 'other');
  for (const [ticket, call] of [...'abcde'].entries()) calls.add(1, ticket + 1, call);
  expect([calls.takeAll(1).join(''), calls.takeAll(1), calls.take(2, 1)]).toEqual([
    'bcde',
    [],
    'other',
  ]);
});

it.each([
  ['MAILBOX_FULL', '"a" has 9 unhandled messages from this thread.', true],
  ['ACTOR_STOPPED', '"b" stopped without handling "work".', true],
  ['WORKER_DIED', 'Message "work" to "b" was cut short.', true],
  ['ACTOR_STOPPED', '"a" stopped without handling "work".', false],
  ['WORKER_DIED', 'Message "work" to "a" was cut short.', false],
  ['UNREACHABLE', 'The request to "far" for stored was cut short.', false],
] as const)('takes a late %s, %s, for the error of a’s handler: %s', (code, text, isReported) => {
  const events: unknown[] = [];
  const error = new PostlaneError(code, text, { delivery: 'not-sent' });
  reportLateError({ report: (event) => events.push(event) }, error, 'a', 'work');
  expect(events).toEqual(isReported ? [{ type: 'error', address: 'a', name: 'work', error }] : []);
});
