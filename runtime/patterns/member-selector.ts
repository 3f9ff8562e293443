import type { AnyRef, Loss } from './call-errors.ts';
import type { ActorPool } from './pool.ts';

/** What one run of `fanOut` knows of one member of the pool. */
export interface Member {
  readonly ref: AnyRef;
  readonly index: number;
  /** Asks in flight. */
  held: number;
  /** Those of them whose input another member has already answered. */
  outrun: number;
  /** Rests taken since it last answered. */
  rests: number;
  /** Present while it rests. */
  cancelRest: (() => void) | undefined;
  stopped: boolean;
}

const FIRST_REST_MS = 50;
const LONGEST_REST_MS = 2000;
/** A member is out of reach once it has refused this many times running: some three seconds. */
const MAX_RESTS = 7;

const isUp = (member: Member): boolean => !member.stopped && member.cancelRest === undefined;

/** Chooses members for inputs, and keeps those that cannot answer out of the way. */
export class MemberSelector {
  readonly members: readonly Member[];
  readonly #prefetch: number;
  readonly #pool: ActorPool;
  readonly #onAvailable: () => void;

  constructor(pool: ActorPool, prefetch: number, onAvailable: () => void) {
    this.members = pool.members.map((ref, index) => {
      return { ref, index, held: 0, outrun: 0, rests: 0, cancelRest: undefined, stopped: false };
    });
    this.#prefetch = prefetch;
    this.#pool = pool;
    this.#onAvailable = onAvailable;
  }

  readonly hasRoom = (member: Member): boolean => isUp(member) && member.held < this.#prefetch;

  /**
   * The member that holds least, or `undefined` to wait. `avoid`, members that have fallen behind
   * and absent ones are chosen only when there is no other to wait for.
   */
  choose(avoid: Member | undefined): Member | undefined {
    const best =
      this.#emptiest((member) => member !== avoid && this.#isFit(member)) ??
      this.#emptiest(this.#isFit) ??
      this.#emptiest(this.#isPresent) ??
      this.#emptiest(isUp);
    return best && this.hasRoom(best) ? best : undefined;
  }

  /** The member that is closest to idle, among those that could take over from `holders`. */
  hedgeTarget(holders: readonly Member[]): Member | undefined {
    return this.#emptiest((member) => this.#isFit(member) && !holders.includes(member));
  }

  /** Whether there is no point in waiting for `owner` or, without one, for any member. */
  isHopeless(owner: Member | undefined): boolean {
    const isOut = (member: Member): boolean => member.stopped || member.rests >= MAX_RESTS;
    return owner ? isOut(owner) : this.members.every(isOut);
  }

  /** A member that refuses at once would otherwise always have room, and draw every input. */
  backOff(member: Member, loss: Loss): void {
    if (loss === 'stopped') member.stopped = true;
    this.#pool.monitor.onReturn.add(this.#returned);
    if (!isUp(member)) return;
    const restMs = Math.min(LONGEST_REST_MS, FIRST_REST_MS * 2 ** member.rests++);
    member.cancelRest = this.#pool.clock.after(restMs, () => {
      member.cancelRest = undefined;
      this.#onAvailable();
    });
  }

  dismiss(): void {
    for (const { cancelRest } of this.members) cancelRest?.();
    this.#pool.monitor.onReturn.delete(this.#returned);
  }

  readonly #isPresent = (member: Member): boolean => {
    const { monitor } = this.#pool;
    if (monitor.penaltyOf(member.index) === 0 && isUp(member)) return true;
    // Only now, so that the pool does not hold a run that was never begun.
    monitor.onReturn.add(this.#returned);
    return false;
  };

  readonly #isFit = (member: Member): boolean => this.#isPresent(member) && member.outrun === 0;

  readonly #returned = (index: number): void => {
    const member = this.members[index];
    member.cancelRest?.();
    member.cancelRest = undefined;
    member.rests = 0;
    member.stopped = false;
    this.#onAvailable();
  };

  #emptiest(eligible: (member: Member) => boolean): Member | undefined {
    let best: Member | undefined;
    for (const member of this.members) {
      if ((best === undefined || member.held < best.held) && eligible(member)) best = member;
    }
    return best;
  }
}
