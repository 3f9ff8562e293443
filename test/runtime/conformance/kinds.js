import { defineActor } from 'postlane';

/**
 * For a module's default export, where a worker looks: each spec as two definitions, named
 * `Kind-here` and `Kind-worker`, since a node puts an actor where its definition says.
 */
export const defineKinds = (module, specs) =>
  Object.entries(specs).flatMap(([kind, spec]) =>
    ['here', 'worker'].map((place) =>
      defineActor({ ...spec, name: `${kind}-${place}`, module, place }),
    ),
  );
