import { ORPHAN_STOP_MS } from '../actor/commands.ts';
import type { Ref } from '../actor/ref.ts';
import type { ChildReport, Route } from '../actor/route.ts';
import { findRoute } from '../actor/route-of.ts';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';

const ADOPT = service<{ child: Ref; parent: Ref }>('stored-adopt');
const REPORT = service<ChildReport>('stored-child-report');

/**
 * Links stored children to their parents. A parent does not outlast the process, so the link is not
 * stored: the main thread keeps it, from the child's spawn until the child stops.
 */
export class StoredChildren {
  private readonly runtime: ThreadRuntime;
  /** Main thread: each child's parent, and the parent's thread. */
  private readonly parents = new Map<Route, { readonly route: Route; readonly thread: number }>();

  constructor(runtime: ThreadRuntime) {
    const { rpc, channels } = runtime;
    this.runtime = runtime;
    rpc.provide(ADOPT, ({ child, parent }, from) =>
      this.link(findRoute(child) as Route, findRoute(parent) as Route, from),
    );
    rpc.provide(REPORT, (report) => this.report(report));
    channels.onDeath.push(({ thread }) => {
      for (const [child, parent] of this.parents) {
        if (parent.thread === thread) child.halt(ORPHAN_STOP_MS).catch(() => {});
      }
    });
  }

  /** On the parent's thread, once the child's spawn has been submitted. */
  adopt(child: Route, parent: Route): void {
    const { thread, rpc } = this.runtime;
    if (thread === 0) this.link(child, parent, 0);
    else rpc.notify(0, ADOPT, { child: child.ref, parent: parent.ref });
  }

  /** On a stored actor's thread, before it deactivates. Does nothing if it has no parent. */
  report(report: ChildReport): void {
    const { thread, rpc, serializer } = this.runtime;
    if (thread === 0) this.parents.get(findRoute(report.child) as Route)?.route.command(report);
    else rpc.notify(0, REPORT, { ...report, error: serializer.portable(report.error) });
  }

  private link(child: Route, route: Route, thread: number): void {
    if (!this.parents.has(child)) child.watch(() => this.parents.delete(child));
    this.parents.set(child, { route, thread });
  }
}
