import type { PostlaneError } from '../../../mailboxes/errors.ts';
import type { EndReason } from '../../messaging/ref-types.ts';
import type { OutputGate, StoredReply } from './output-gate.ts';

interface Watch {
  /** What an unwatch calls it. */
  readonly name: string;
  readonly caller: StoredReply;
}

/**
 * Who waits for each actor to stop. They outlast its stays in memory. Every watch is answered, also
 * one that nobody wants any more, since each thread and node on its way holds it until then.
 */
export class Watchers {
  private readonly gate: OutputGate;
  private readonly watches = new Map<string, Watch[]>();
  /** By address: resolves once the last messages of an actor that has left memory have gone on. */
  private readonly sending = new Map<string, Promise<unknown>>();

  constructor(gate: OutputGate) {
    this.gate = gate;
  }

  add(address: string, name: string, caller: StoredReply): void {
    if (caller.settled) caller.resolve('stopped');
    else this.watches.set(address, [...(this.watches.get(address) ?? []), { name, caller }]);
  }

  remove(address: string, name: string): void {
    this.discard(address, (watch) => watch.name === name);
  }

  /** Until `sent` settles, the news of this actor's end waits. */
  holdBack(address: string, sent: Promise<unknown>): void {
    const { sending } = this;
    const all: Promise<unknown> = Promise.allSettled([sending.get(address), sent]).then(
      () => sending.get(address) === all && sending.delete(address),
    );
    sending.set(address, all);
  }

  announce(address: string, reason: EndReason): void {
    const watches = this.watches.get(address) ?? [];
    this.watches.delete(address);
    const answer = (): void => {
      for (const { caller } of watches) this.gate.answer(caller, false, reason);
    };
    const sent = this.sending.get(address);
    if (sent === undefined) answer();
    else sent.then(answer);
  }

  /** These actors are no longer the coordinator's. Only a shutdown means that they have stopped. */
  release(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    for (const [address, watches] of this.watches) {
      if (!isLeaving(address)) continue;
      this.watches.delete(address);
      for (const { caller } of watches) {
        if (error.code === 'SYSTEM_STOPPED') caller.resolve('stopped');
        else caller.reject(error);
      }
    }
  }

  /** A session has ended: drops the watches that nobody waits for. */
  dropAbandoned(): void {
    for (const address of this.watches.keys()) {
      this.discard(address, ({ caller }) => caller.settled === true);
    }
  }

  private discard(address: string, isUnwanted: (watch: Watch) => boolean): void {
    const watches = this.watches.get(address) ?? [];
    const kept = watches.filter((watch) => !isUnwanted(watch));
    if (kept.length === 0) this.watches.delete(address);
    else this.watches.set(address, kept);
    for (const { caller } of watches.filter(isUnwanted)) caller.resolve('stopped');
  }
}
