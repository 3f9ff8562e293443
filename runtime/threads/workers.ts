import type { ResourceLimits, Worker } from 'node:worker_threads';
import { clearTimeout, queueMicrotask, setTimeout } from '../../mailboxes/timers.ts';
import { launch } from '../../transports/threads/launch.ts';
import type { LogSettings } from '../logging/protocol.ts';
import type { SpawnAnnouncement } from './announcements.ts';
import type { SharedConfig, ThreadRuntime } from './thread-runtime.ts';
import { WorkerSupervisor } from './worker-supervisor.ts';

/** What a worker is started with. Plain data. */
export interface WorkerSetup {
  readonly config: SharedConfig;
  readonly thread: number;
  readonly logSettings: LogSettings;
  /** Modules whose `attach(thread runtime, options)` the worker calls before it reads its inbox. */
  readonly attachments: readonly { readonly module: string; readonly options: unknown }[];
}

/** What a worker posts once it hears the broadcast channel. */
export const LISTENING = 'postlane:listening';

/** The answer to `LISTENING`. */
export interface StartMessage {
  readonly generations: readonly number[];
  readonly announcements: readonly SpawnAnnouncement[];
}

interface Slot {
  worker: Worker | undefined;
  isListening: boolean;
  /** Deaths in a row before the start message. They delay the next try. */
  failedBoots: number;
  retry: NodeJS.Timeout | undefined;
}

const MAX_BOOT_DELAY_MS = 10_000;

/** The URL of a module beside `base`, in the source or in the build. */
export const moduleBeside = (base: string, name: string): URL =>
  new URL(`${name}${base.endsWith('.ts') ? '.ts' : '.js'}`, base);

/** On the main thread: starts each worker on first use, and replaces one that dies. */
export class Workers {
  readonly supervisor: WorkerSupervisor;
  readonly attachments: WorkerSetup['attachments'][number][] = [];
  /** Each is called when a worker has been briefed, and again for each of its successors. */
  readonly onStart: ((thread: number) => void)[] = [];
  private readonly runtime: ThreadRuntime;
  private readonly config: SharedConfig;
  private readonly entry: URL;
  private readonly limits: ResourceLimits | undefined;
  private readonly logSettings: () => LogSettings;
  private readonly slots = new Map<number, Slot>();
  private isEnding = false;

  constructor(
    runtime: ThreadRuntime,
    config: SharedConfig,
    entry: URL,
    limits: ResourceLimits | undefined,
    logSettings: () => LogSettings,
  ) {
    this.runtime = runtime;
    this.config = config;
    this.entry = entry;
    this.limits = limits;
    this.logSettings = logSettings;
    this.supervisor = new WorkerSupervisor(runtime, (thread) => this.ensure(thread));
    const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
    if (limits && /--max[-_]old[-_]space[-_]size/.test(flags)) {
      runtime.env.hooks.logger.warn(
        'workerHeapMb has no effect, because --max-old-space-size sets the limit of every thread. Remove one of them',
      );
    }
  }

  /** The threads that have been started, whether or not their worker is up right now. */
  get started(): number[] {
    return this.isEnding ? [] : [...this.slots.keys()];
  }

  /** The threads whose worker reads its inbox. */
  get listening(): number[] {
    return this.started.filter((thread) => this.slots.get(thread)?.isListening);
  }

  /** The started threads, less any that fails to boot and has no actor waiting for it. */
  get inService(): number[] {
    return this.started.filter(
      (thread) =>
        this.slots.get(thread)?.failedBoots === 0 ||
        this.supervisor.announcements().some(({ locator }) => locator.thread === thread),
    );
  }

  /** Starts a worker unless it runs. What is sent to it meanwhile waits in its inbox. */
  ensure(thread: number): void {
    if (this.slots.has(thread) || this.isEnding) return;
    const slot: Slot = { worker: undefined, isListening: false, failedBoots: 0, retry: undefined };
    this.slots.set(thread, slot);
    this.runtime.poller.start();
    this.boot(thread, slot);
  }

  /** Ends every worker, wherever it is. One that is stuck in a system call may never exit. */
  async end(): Promise<void> {
    this.isEnding = true;
    await Promise.all(
      Array.from(this.slots.values(), ({ worker, retry }) => {
        clearTimeout(retry);
        return worker?.terminate();
      }),
    );
  }

  private boot(thread: number, slot: Slot): void {
    const { config, attachments } = this;
    let failure: { error: unknown } | undefined;
    try {
      const setup: WorkerSetup = { config, thread, logSettings: this.logSettings(), attachments };
      slot.worker = launch(this.entry, setup, this.limits);
    } catch (error) {
      queueMicrotask(() => this.replace(thread, slot, error));
      return;
    }
    // Others post here too: preloaded modules, and Node itself under `--watch`.
    slot.worker.on(
      'message',
      (message) => message === LISTENING && this.sendStartMessage(thread, slot),
    );
    slot.worker.on('error', (error) => {
      failure ??= { error };
    });
    slot.worker.once('exit', (code) => {
      this.replace(
        thread,
        slot,
        failure ? failure.error : new Error(`It exited with code ${code}`),
      );
    });
  }

  private sendStartMessage(thread: number, slot: Slot): void {
    const { runtime, supervisor } = this;
    const startMessage: StartMessage = {
      announcements: supervisor
        .announcements()
        .filter(({ locator, shared }) => shared || locator.thread === thread),
      generations: runtime.channels.currentGenerations(),
    };
    slot.isListening = true;
    slot.failedBoots = 0;
    slot.worker?.postMessage(startMessage);
    runtime.env.hooks.report({ type: 'worker-started', worker: thread - 1 });
    for (const listener of this.onStart) listener(thread);
  }

  private replace(thread: number, slot: Slot, error: unknown): void {
    const delayMs = slot.isListening
      ? 0
      : Math.min(50 * 2 ** slot.failedBoots++, MAX_BOOT_DELAY_MS);
    slot.worker = undefined;
    slot.isListening = false;
    if (this.isEnding) return;
    this.runtime.env.hooks.report({ type: 'worker-died', worker: thread - 1, error });
    this.supervisor.repair(thread, error, this.listening);
    slot.retry = setTimeout(() => this.boot(thread, slot), delayMs);
  }
}
