import { type Service, service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import type { SdkGuard } from './sdk-guard.ts';

// OpenTelemetry's API is synchronous, and the user's sampler and propagator are on the main thread.
// So a worker that needs one waits, and the answer comes as JSON in its slot of shared memory.

const SLOT_BYTES = 32 * 1024;
const HEADER_BYTES = 8;
/** The header's words: the length of the answer, and whether it is still awaited. */
const LENGTH = 0;
const IS_AWAITED = 1;
const WAIT_STEP_MS = 5;
const MAX_WAIT_MS = 1_000;

export type BlockingService<A, R> = Service<A, R> & { readonly isBlocking: true };

export const blockingService = <A, R>(name: string): BlockingService<A, R> => ({
  ...service<A, R>(name),
  isBlocking: true,
});

export const createSlots = (threads: number): SharedArrayBuffer =>
  new SharedArrayBuffer(threads * SLOT_BYTES);

function slotOf(slots: SharedArrayBuffer, thread: number): { header: Int32Array; body: Buffer } {
  const at = thread * SLOT_BYTES;
  return {
    header: new Int32Array(slots, at, HEADER_BYTES / 4),
    body: Buffer.from(slots, at + HEADER_BYTES, SLOT_BYTES - HEADER_BYTES),
  };
}

/** One thread's end of the calls. */
export class BlockingCalls {
  private readonly runtime: ThreadRuntime;
  private readonly slots: SharedArrayBuffer;
  private hasWarned = false;

  constructor(runtime: ThreadRuntime, slots: SharedArrayBuffer) {
    this.runtime = runtime;
    this.slots = slots;
    // This worker's predecessor may have died in a call.
    Atomics.store(slotOf(slots, runtime.thread).header, IS_AWAITED, 0);
  }

  /** Main thread only. */
  provide<A, R>(kind: BlockingService<A, R>, guard: SdkGuard, answer: (argument: A) => R): void {
    this.runtime.rpc.provide(kind as Service<A, unknown>, (argument, from) => {
      const { header, body } = slotOf(this.slots, from);
      const json = guard(() => JSON.stringify(answer(argument))) ?? '';
      header[LENGTH] = Buffer.byteLength(json) > body.length ? 0 : body.write(json);
      Atomics.store(header, IS_AWAITED, 0);
      Atomics.notify(header, IS_AWAITED);
    });
  }

  /**
   * Workers only. `undefined` if there is no answer in time. Until that answer has come, later
   * calls give up at once: a blocked main thread costs one wait.
   */
  call<A, R>(kind: BlockingService<A, R>, argument: A): R | undefined {
    const { rpc, port, env, thread, serializer } = this.runtime;
    const { header, body } = slotOf(this.slots, thread);
    if (Atomics.load(header, IS_AWAITED) === 1 || !serializer.canCopy(argument)) return undefined;
    Atomics.store(header, IS_AWAITED, 1);
    rpc.notify(0, kind, argument);
    const writer = port.writerTo(0);
    for (let waitedMs = 0; waitedMs < MAX_WAIT_MS; waitedMs += WAIT_STEP_MS) {
      if (writer.isSpilling) writer.flush();
      Atomics.wait(header, IS_AWAITED, 1, WAIT_STEP_MS);
      if (Atomics.load(header, IS_AWAITED) === 1) continue;
      return header[LENGTH] > 0 ? JSON.parse(body.toString('utf8', 0, header[LENGTH])) : undefined;
    }
    env.hooks.logger[this.hasWarned ? 'debug' : 'warn'](
      'The main thread is blocked, so a worker does without its sampler and propagator for now',
    );
    this.hasWarned = true;
    return undefined;
  }
}
