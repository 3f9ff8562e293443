import { Deadlines, restMs } from './deadlines.ts';
import type { Message } from './messages.ts';
import type { QueueSettings } from './options.ts';
import type { QueueEnvironment } from './queue.ts';

interface Question<Answer> {
  /** Asked first, if they are reachable. Others are drawn at random. */
  readonly preferred?: readonly string[];
  /** Asks every reachable replica, and waits for them all. */
  readonly everyone?: boolean;
  message(call: number): Message;
  answered(answers: ReadonlyMap<string, Answer>): void;
}

interface QuorumListener {
  /** Sends `replica` something that it will answer, after its session has ended. */
  probe(replica: string): void;
  changed?(replica: string, isReachable: boolean): void;
}

interface Call<Answer> {
  readonly question: Question<Answer>;
  readonly message: Message;
  readonly awaited: Set<string>;
  readonly answers: Map<string, Answer>;
}

/**
 * Puts questions to k of a queue's replicas. One that is late or down is replaced by another, and
 * is not asked again until it has answered. With fewer than k reachable, a question waits.
 */
export class Quorum<Answer> {
  private readonly settings: QueueSettings;
  private readonly env: QueueEnvironment;
  private readonly listener: QuorumListener;
  private readonly calls = new Map<number, Call<Answer>>();
  private readonly suspects = new Set<string>();
  private readonly probes = new Map<string, () => void>();
  /** How often each replica has been down since it last answered. */
  private readonly failures = new Map<string, number>();
  private readonly deadlines: Deadlines<string>;
  private lastCall = 0;

  constructor(settings: QueueSettings, env: QueueEnvironment, listener: QuorumListener) {
    this.settings = settings;
    this.env = env;
    this.listener = listener;
    this.deadlines = new Deadlines(env.clock, settings.deadlineMs, (replica) =>
      this.suspect(replica),
    );
  }

  isReachable(replica: string): boolean {
    return !this.suspects.has(replica);
  }

  ask(question: Question<Answer>): void {
    const message = question.message(++this.lastCall);
    this.calls.set(this.lastCall, { question, message, awaited: new Set(), answers: new Map() });
    this.review();
  }

  /** `replica` has answered `call`; or a probe, if that is 0. */
  heard(replica: string, call: number, answer?: Answer): void {
    const open = this.calls.get(call);
    if (open?.awaited.delete(replica)) open.answers.set(replica, answer as Answer);
    this.deadlines.stop(replica);
    for (const { awaited } of this.calls.values()) {
      if (awaited.has(replica)) this.deadlines.start(replica);
    }
    this.failures.delete(replica);
    if (this.suspects.delete(replica)) this.listener.changed?.(replica, true);
    this.review();
  }

  /** `replica` will not answer what it was asked: its session has ended, or it is crowded. */
  down(replica: string): void {
    for (const { awaited } of this.calls.values()) awaited.delete(replica);
    this.deadlines.stop(replica);
    this.probes.get(replica)?.();
    const failures = (this.failures.get(replica) ?? 0) + 1;
    this.failures.set(replica, failures);
    const cancel = this.env.clock.after(restMs(failures), () => this.listener.probe(replica));
    this.probes.set(replica, cancel);
    this.suspect(replica);
  }

  close(): void {
    this.calls.clear();
    this.deadlines.close();
    for (const cancel of this.probes.values()) cancel();
  }

  private suspect(replica: string): void {
    if (this.isReachable(replica)) {
      this.suspects.add(replica);
      this.listener.changed?.(replica, false);
    }
    this.review();
  }

  private review(): void {
    const { quorum, replicas } = this.settings;
    for (const [id, call] of this.calls) {
      const { question, awaited, answers } = call;
      const wanted = question.everyone ? replicas.length : quorum;
      let expected = [...awaited].filter((replica) => this.isReachable(replica)).length;
      while (answers.size + expected < wanted && this.askAnother(call)) expected++;
      if (answers.size < quorum || (question.everyone && expected > 0)) continue;
      this.calls.delete(id);
      question.answered(answers);
    }
  }

  private askAnother({ question, message, awaited, answers }: Call<Answer>): boolean {
    const fresh = this.settings.replicas.filter(
      (replica) => this.isReachable(replica) && !awaited.has(replica) && !answers.has(replica),
    );
    if (fresh.length === 0) return false;
    const replica =
      question.preferred?.find((each) => fresh.includes(each)) ??
      fresh[Math.floor(this.env.random() * fresh.length)];
    awaited.add(replica);
    this.deadlines.start(replica);
    this.env.send(replica, message);
    return true;
  }
}
