import type { PostlaneError } from '../../../mailboxes/errors.ts';
import type { EndReason } from '../../actor/protocol.ts';
import type { Caller, Gate } from './gate.ts';

/** Who waits for each actor to stop. They outlast its stays in memory. */
export class Watchers {
  private readonly gate: Gate;
  private readonly callers = new Map<string, Caller[]>();

  constructor(gate: Gate) {
    this.gate = gate;
  }

  add(address: string, caller: Caller): void {
    const others = this.callers.get(address)?.filter(({ settled }) => !settled) ?? [];
    this.callers.set(address, [...others, caller]);
  }

  announce(address: string, reason: EndReason): void {
    const callers = this.callers.get(address) ?? [];
    this.callers.delete(address);
    for (const caller of callers) this.gate.answer(caller, false, reason);
  }

  /** These actors are no longer the ledger's. Only a shutdown means that they have stopped. */
  release(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    for (const [address, callers] of this.callers) {
      if (!isLeaving(address)) continue;
      this.callers.delete(address);
      for (const caller of callers) {
        if (error.code === 'SYSTEM_STOPPED') caller.resolve('stopped');
        else caller.reject(error);
      }
    }
  }
}
