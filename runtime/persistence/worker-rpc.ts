import { InboundCalls } from '../messaging/inbound-calls.ts';
import { AbandonedAsks } from '../messaging/late-errors.ts';
import { PendingCalls } from '../messaging/pending-calls.ts';
import type { Reply } from '../messaging/reply.ts';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import {
  type ActivationSnapshot,
  type CoordinatorPort,
  type Deactivation,
  type Delivery,
  type Request,
  type Row,
  requestFor,
  type StoredLocator,
  type ThreadPort,
  type TurnReport,
} from './protocol.ts';

// The two ports between a worker and the coordinator. A call is in shared memory when it returns, so the
// coordinator hears of every turn that a worker finished before it died.

const SUBMIT = service<[request: Request, ticket: number]>('store-submit');
const FORGET = service<number>('store-forget');
const COMMIT = service<TurnReport>('store-commit');
const SETTLE = service<[activationId: number, target: StoredLocator | undefined]>('store-settle');
const DEACTIVATE = service<Deactivation>('store-deactivate');

const ANSWER = service<[ticket: number, failed: boolean, value: unknown]>('stored-answer');
const ROWS = service<[activationId: number, rows: readonly Row[]]>('stored-rows');
const LOAD = service<ActivationSnapshot>('stored-load');
const DELIVER = service<Delivery & { activationId: number }>('stored-deliver');
const UNLOAD = service<number>('stored-unload');
const ABANDON = service<number>('stored-abandon');
const WHEN_SENT = service<number, unknown>('stored-when-sent');
const CREDIT = service<[address: string, node: string | undefined, count: number]>('stored-credit');
const RELEASE_BYTES = service<number>('stored-relieve');

/** On a worker: the coordinator's port. */
export function reachCoordinator({ rpc, channels, poller, env }: ThreadRuntime): CoordinatorPort {
  const callers = new PendingCalls<Reply>();
  const abandoned = new AbandonedAsks();
  const tickets = new Map<Reply, number>();
  rpc.provide(ANSWER, ([ticket, failed, value]) => {
    const caller = callers.take(ticket);
    if (caller === undefined) {
      // It crossed the `FORGET` on the way.
      if (failed) abandoned.report(env.hooks, ticket, value, '(a stored actor)');
      return;
    }
    tickets.delete(caller);
    if (failed) caller.reject(value);
    else caller.resolve(value);
  });
  return {
    submit(request, caller) {
      const ticket = caller ? channels.nextTicket() : 0;
      rpc.notify(0, SUBMIT, [request, ticket]);
      if (caller === undefined) return;
      callers.add(ticket, caller);
      tickets.set(caller, ticket);
    },
    forget(caller, ask) {
      const ticket = tickets.get(caller);
      if (ticket === undefined) return;
      callers.take(ticket);
      tickets.delete(caller);
      abandoned.add(ticket, ask);
      rpc.notify(0, FORGET, ticket);
    },
    commit(report) {
      rpc.notify(0, COMMIT, report);
      poller.expectAnswer();
    },
    settle: (activationId, target) => rpc.call(0, SETTLE, [activationId, target]),
    deactivate: (deactivation) => rpc.notify(0, DEACTIVATE, deactivation),
  };
}

/** On a worker: passes the coordinator's calls to `host`. */
export function serveHost({ rpc }: ThreadRuntime, host: ThreadPort): void {
  rpc.provide(ROWS, ([activationId, rows]) => host.addRows(activationId, rows));
  rpc.provide(LOAD, (snapshot) => host.load(snapshot));
  rpc.provide(DELIVER, (delivery) => host.deliver(delivery.activationId, delivery));
  rpc.provide(UNLOAD, (activationId) => host.unload(activationId));
  rpc.provide(ABANDON, (activationId) => host.abandon(activationId));
  rpc.provide(WHEN_SENT, (activationId) => host.whenSent(activationId));
  rpc.provide(RELEASE_BYTES, (bytes) => host.releaseBytes(bytes));
  rpc.provide(CREDIT, ([address, node, count]) => {
    host.credit({ address, home: node === undefined ? undefined : { node } }, count);
  });
}

/** On the main thread: a worker's port. */
export function reachWorker({ rpc, poller }: ThreadRuntime, thread: number): ThreadPort {
  return {
    addRows: (activationId, rows) => rpc.notify(thread, ROWS, [activationId, rows]),
    load: (snapshot) => rpc.notify(thread, LOAD, snapshot),
    deliver(activationId, { name, payload, stamp, attempt, reply, timerKey }) {
      const delivery = { activationId, name, payload, stamp, attempt, reply };
      rpc.notify(thread, DELIVER, timerKey === undefined ? delivery : { ...delivery, timerKey });
      poller.expectAnswer();
    },
    unload: (activationId) => rpc.notify(thread, UNLOAD, activationId),
    abandon: (activationId) => rpc.notify(thread, ABANDON, activationId),
    whenSent: (activationId) => rpc.call(thread, WHEN_SENT, activationId),
    credit: ({ address, home }, count) => rpc.notify(thread, CREDIT, [address, home?.node, count]),
    releaseBytes: (bytes) => rpc.notify(thread, RELEASE_BYTES, bytes),
  };
}

/** A worker's request, as the main thread answers it. */
interface WorkerCall extends Reply {
  /** Set for a watch, which has to be undone if its worker dies. */
  readonly watch: Request | undefined;
  settled: boolean;
}

/** On the main thread: passes each worker's calls to the port that `portFor` gives it. */
export function serveWorkers(
  runtime: ThreadRuntime,
  portFor: (thread: number) => CoordinatorPort,
): void {
  const { rpc, serializer, channels } = runtime;
  const calls = new InboundCalls<WorkerCall>();
  const callerFor = (thread: number, ticket: number, request: Request): Reply => {
    const answer = (failed: boolean, value: unknown): void => {
      if (calls.take(thread, ticket)) rpc.notify(thread, ANSWER, [ticket, failed, value]);
    };
    const call: WorkerCall = {
      watch: request.kind === 'watch' ? request : undefined,
      settled: false,
      resolve: (value) => answer(false, value),
      reject: (error) => answer(true, serializer.portable(error)),
    };
    calls.add(thread, ticket, call);
    return call;
  };
  rpc.provide(SUBMIT, ([request, ticket], from) => {
    portFor(from).submit(request, ticket === 0 ? undefined : callerFor(from, ticket, request));
  });
  rpc.provide(FORGET, (ticket, from) => {
    const call = calls.take(from, ticket);
    if (call !== undefined) call.settled = true;
  });
  rpc.provide(COMMIT, (report, from) => portFor(from).commit(report));
  rpc.provide(SETTLE, ([activationId, target], from) => portFor(from).settle(activationId, target));
  rpc.provide(DEACTIVATE, (deactivation, from) => portFor(from).deactivate(deactivation));
  channels.onDeath.push(({ thread }) => {
    for (const call of calls.takeAll(thread)) {
      call.settled = true;
      const { watch } = call;
      if (watch) portFor(thread).submit(requestFor('unwatch', watch.to, watch.name), call);
    }
  });
}
