// bench/ is a package of its own, so the name 'postlane' does not resolve here. These are the public
// entry points of this checkout's build or, in a released side and all that it starts, of that build.
const build = process.env.POSTLANE_BENCH_BUILD ?? new URL('../../dist/', import.meta.url);

export const importBuilt = (path) => import(new URL(path, build));

export const {
  createSystem,
  defineActor,
  distributed,
  fanIn,
  fanOut,
  fileStore,
  inMemory,
  recoverable,
  waitFree,
} = await importBuilt('runtime/index.js');
