import { PostlaneError } from '../../mailboxes/errors.ts';
import { queueMicrotask } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import { quote } from '../messaging/quote.ts';
import { BaseContext, checkTimer } from './base-context.ts';
import type { Cell } from './cell.ts';
import { DeferredResult } from './deferred-result.ts';
import type { SpawnOptions, Table } from './definition.ts';
import { unstash } from './lifecycle.ts';
import { STARTING } from './phase.ts';
import type { Ref } from './ref.ts';
import { routeOf } from './route-of.ts';
import { Timers } from './timers.ts';

const MAX_STASH = 100_000;
const STASHED = new DeferredResult(undefined);

/** `this` for one life of an actor. Callbacks left over from an earlier life change nothing. */
export class ActorContext extends BaseContext {
  override get self(): Ref {
    const cell = this.#cell;
    const { env } = cell;
    if (cell.isHeld && env.current === undefined) {
      env.selfCaller = cell;
      queueMicrotask(() => {
        env.selfCaller = undefined;
      });
    }
    return cell.route.ref;
  }

  override get signal(): AbortSignal {
    return this.#isAlive ? super.signal : AbortSignal.abort();
  }

  get table(): Table<unknown, unknown> {
    const { lazy, behavior, context } = this.#cell;
    if (context !== this) return new Map();
    lazy.table ??= new Map(behavior.table?.());
    return lazy.table;
  }

  get messageId(): string {
    const { lazy } = this.#cell;
    lazy.messageId ??= crypto.randomUUID();
    return lazy.messageId;
  }

  get attempt(): number {
    return this.#cell.attempt;
  }

  spawn(definition: unknown, options?: SpawnOptions<unknown>): Ref {
    const cell = this.#cell;
    if (this.#isAlive) return cell.env.hooks.spawnChild(cell, definition, options);
    const text = `${quote(cell.address)} is stopping or has restarted, so this code can no longer spawn. Check \`this.signal.aborted\` first.`;
    throw new PostlaneError('ACTOR_STOPPED', text);
  }

  watch(ref: unknown): void {
    const cell = this.#cell;
    const route = routeOf('watch', ref);
    const { terminated } = cell.behavior;
    if (terminated === undefined) {
      const text = `${quote(cell.address)} watches an actor but would not hear of its end. Give its definition a \`terminated\` hook.`;
      throw new PostlaneError('BAD_DEFINITION', text);
    }
    if (!this.#isAlive || cell.lazy.watching?.has(route)) return;
    cell.lazy.watching ??= new Map();
    const unwatch = route.watch((reason) => {
      const inject = (): void =>
        cell.mailbox.inject(() => {
          if (cell.lazy.watching?.get(route) !== unwatch) return;
          cell.lazy.watching.delete(route);
          if (cell.env.stopping) return;
          cell.takeTurn(terminated, 'terminated', { ref, reason }, undefined);
        });
      const inTransit = cell.env.hooks.mailInTransit(cell.route, route);
      if (inTransit === undefined) inject();
      else inTransit.then(inject, inject);
    });
    cell.lazy.watching.set(route, unwatch);
  }

  unwatch(ref: unknown): void {
    const route = routeOf('unwatch', ref);
    if (!this.#isAlive) return;
    const { watching } = this.#cell.lazy;
    watching?.get(route)?.();
    watching?.delete(route);
  }

  after(ms: number, name: string, payload?: unknown, options?: { key?: string }): string {
    checkTimer('after', this.#cell, [ms, is.delay], name, options);
    return this.#startTimer(options?.key, ms, false, name, payload);
  }

  every(ms: number, name: string, payload?: unknown, options?: { key?: string }): string {
    checkTimer('every', this.#cell, [ms, is.delay], name, options);
    return this.#startTimer(options?.key ?? name, ms, true, name, payload);
  }

  cancel(key: string): void {
    if (this.#isAlive) this.#cell.lazyState?.timers?.cancel(key);
  }

  stash(): DeferredResult {
    const { lazyState, address, phase } = this.#cell;
    if (phase === STARTING) {
      const text = `${quote(address)} has no message to stash in \`started\`. Call stash in a handler.`;
      throw new PostlaneError('NOT_ALLOWED', text);
    }
    if ((lazyState?.stash?.length ?? 0) + (lazyState?.unstashed?.length ?? 0) < MAX_STASH)
      return STASHED;
    const text = `${quote(address)} has stashed ${MAX_STASH} messages, which is the limit. Call \`this.unstash()\` sooner, or refuse messages.`;
    throw new PostlaneError('STASH_FULL', text);
  }

  unstash(): void {
    if (this.#isAlive) unstash(this.#cell);
  }

  defer(promise: PromiseLike<unknown>): DeferredResult {
    return new DeferredResult(Promise.resolve(promise));
  }

  stop(): void {
    if (this.#isAlive) this.#cell.quit();
  }

  get #cell(): Cell {
    return BaseContext.actorOf(this) as Cell;
  }

  get #isAlive(): boolean {
    return this.#cell.context === this && this.#cell.isAlive;
  }

  #startTimer(
    key: string | undefined,
    ms: number,
    repeats: boolean,
    name: string,
    payload: unknown,
  ): string {
    const { lazy, env, route } = this.#cell;
    lazy.timers ??= new Timers(this.#cell);
    const chosen = key ?? lazy.timers.newKey();
    const copy = env.copyFor(route, payload, 'payload');
    if (this.#isAlive) lazy.timers.start(chosen, ms, repeats, name, copy);
    return chosen;
  }
}
