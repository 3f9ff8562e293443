// A module that is evaluated twice, as on a hot reload, makes a second copy of each definition in it.

/** Where and when `defineActor` was called. */
export interface Origin {
  /** Rises from each definition to the next. */
  readonly serial: number;
  /** The same for definitions that were made with no `await` between them. */
  readonly run: number;
  /** Its first frame is the call. It is formatted only if it is read. */
  readonly trace: { stack?: unknown };
}

interface Defined {
  readonly module: string | undefined;
  /** Absent if an older copy of this package made the definition. */
  readonly origin?: Origin;
}

let serial = 0;
let run = 0;

/** The origin of the call to `callee` that is in progress. */
export function originOf(callee: (...args: never[]) => unknown): Origin {
  const trace = {};
  Error.captureStackTrace(trace, callee);
  serial++;
  if (run === 0) {
    run = serial;
    Promise.resolve().then(() => {
      run = 0;
    });
  }
  return { serial, run, trace };
}

/** As `file:line:column`. */
const callSiteOf = ({ origin }: Defined): string | undefined =>
  /^ +at (?:.*? \()?(.+:\d+:\d+)\)?$/m.exec(String(origin?.trace.stack))?.[1];

const urlOf = (defined: Defined): string | undefined =>
  defined.module ?? callSiteOf(defined)?.replace(/:\d+:\d+$/, '');

const withoutQuery = (url: string): string => (url.includes('://') ? url.split(/[?#]/)[0] : url);

/** Whether two definitions of one name come from two evaluations of one module. */
export function areCopies(a: Defined, b: Defined): boolean {
  const [first, second] = [urlOf(a), urlOf(b)];
  if (!first || !second || withoutQuery(first) !== withoutQuery(second)) return false;
  if (first !== second) return true;
  // Without `module`, nothing shows that the file was evaluated again.
  if (a.module === undefined || b.module === undefined) return false;
  return a.origin?.run !== b.origin?.run || callSiteOf(a) === callSiteOf(b);
}

export const laterOf = <T extends Defined>(a: T, b: T): T =>
  (b.origin?.serial ?? 0) > (a.origin?.serial ?? 0) ? b : a;
