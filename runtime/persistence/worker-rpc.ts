import type { Reply } from '../mailboxes/mailbox.ts';
import { service } from '../threads/rpc.ts';
import type { Site } from '../threads/thread-runtime.ts';
import type {
  Delivery,
  Departure,
  Image,
  LedgerPort,
  Request,
  Row,
  StoredLocator,
  ThreadPort,
  TurnReport,
} from './protocol.ts';

// The two ports between a worker and the ledger. A call is in shared memory when it returns, so the
// ledger hears of every turn that a worker finished before it died.

const SUBMIT = service<[request: Request, ticket: number]>('ledger-submit');
const FORGET = service<number>('ledger-forget');
const COMMIT = service<TurnReport>('ledger-commit');
const SETTLE = service<[lease: number, target: StoredLocator | undefined]>('ledger-settle');
const DEPART = service<Departure>('ledger-depart');

const ANSWER = service<[ticket: number, failed: boolean, value: unknown]>('stored-answer');
const ROWS = service<[lease: number, rows: readonly Row[]]>('stored-rows');
const LOAD = service<Image>('stored-load');
const DELIVER = service<Delivery & { lease: number }>('stored-deliver');
const UNLOAD = service<number>('stored-unload');
const ABANDON = service<number>('stored-abandon');
const CREDIT = service<[address: string, node: string | undefined, count: number]>('stored-credit');
const RELIEVE = service<number>('stored-relieve');

/** On a worker: the ledger's port. */
export function reachLedger({ services, peers, pump }: Site): LedgerPort {
  const callers = new Map<number, Reply>();
  const tickets = new Map<Reply, number>();
  services.provide(ANSWER, ([ticket, failed, value]) => {
    const caller = callers.get(ticket);
    if (caller === undefined) return;
    callers.delete(ticket);
    tickets.delete(caller);
    if (failed) caller.reject(value);
    else caller.resolve(value);
  });
  return {
    submit(request, caller) {
      const ticket = caller ? peers.nextTicket() : 0;
      services.notify(0, SUBMIT, [request, ticket]);
      if (caller === undefined) return;
      callers.set(ticket, caller);
      tickets.set(caller, ticket);
    },
    forget(caller) {
      const ticket = tickets.get(caller);
      if (ticket === undefined) return;
      callers.delete(ticket);
      tickets.delete(caller);
      services.notify(0, FORGET, ticket);
    },
    commit(report) {
      services.notify(0, COMMIT, report);
      pump.expectAnswer();
    },
    settle: (lease, target) => services.call(0, SETTLE, [lease, target]),
    depart: (departure) => services.notify(0, DEPART, departure),
  };
}

/** On a worker: passes the ledger's calls to `host`. */
export function serveHost({ services }: Site, host: ThreadPort): void {
  services.provide(ROWS, ([lease, rows]) => host.addRows(lease, rows));
  services.provide(LOAD, (image) => host.load(image));
  services.provide(DELIVER, (delivery) => host.deliver(delivery.lease, delivery));
  services.provide(UNLOAD, (lease) => host.unload(lease));
  services.provide(ABANDON, (lease) => host.abandon(lease));
  services.provide(RELIEVE, (bytes) => host.relieve(bytes));
  services.provide(CREDIT, ([address, node, count]) => {
    host.credit({ address, home: node === undefined ? undefined : { node } }, count);
  });
}

/** On the main thread: a worker's port. */
export function reachWorker({ services, pump }: Site, thread: number): ThreadPort {
  return {
    addRows: (lease, rows) => services.notify(thread, ROWS, [lease, rows]),
    load: (image) => services.notify(thread, LOAD, image),
    deliver(lease, { name, payload, stamp, attempt, reply }) {
      services.notify(thread, DELIVER, { lease, name, payload, stamp, attempt, reply });
      pump.expectAnswer();
    },
    unload: (lease) => services.notify(thread, UNLOAD, lease),
    abandon: (lease) => services.notify(thread, ABANDON, lease),
    credit: ({ address, home }, count) =>
      services.notify(thread, CREDIT, [address, home?.node, count]),
    relieve: (bytes) => services.notify(thread, RELIEVE, bytes),
  };
}

/** On the main thread: passes each worker's calls to the port that `portFor` gives it. */
export function serveWorkers(site: Site, portFor: (thread: number) => LedgerPort): void {
  const { services, values, peers } = site;
  const waiting = new Map<number, Map<number, { settled: boolean }>>();
  const callerFor = (thread: number, ticket: number): Reply => {
    const callers = waiting.get(thread) ?? new Map();
    const answer = (failed: boolean, value: unknown): void => {
      if (callers.delete(ticket)) services.notify(thread, ANSWER, [ticket, failed, value]);
    };
    const caller = {
      settled: false,
      resolve: (value: unknown) => answer(false, value),
      reject: (error: unknown) => answer(true, values.portable(error)),
    };
    waiting.set(thread, callers.set(ticket, caller));
    return caller;
  };
  const forget = (ticket: number, thread: number): void => {
    const caller = waiting.get(thread)?.get(ticket);
    if (caller !== undefined) caller.settled = true;
    waiting.get(thread)?.delete(ticket);
  };
  services.provide(SUBMIT, ([request, ticket], from) => {
    portFor(from).submit(request, ticket === 0 ? undefined : callerFor(from, ticket));
  });
  services.provide(FORGET, forget);
  services.provide(COMMIT, (report, from) => portFor(from).commit(report));
  services.provide(SETTLE, ([lease, target], from) => portFor(from).settle(lease, target));
  services.provide(DEPART, (departure, from) => portFor(from).depart(departure));
  peers.onDeath.push(({ thread }) => {
    for (const ticket of waiting.get(thread)?.keys() ?? []) forget(ticket, thread);
  });
}
