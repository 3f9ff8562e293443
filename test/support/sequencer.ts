import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** These take longest. One that began last would run alone, with a core idle. */
const SLOW = [
  'runtime/cluster/',
  'runtime/persistence/processes',
  'runtime/growth',
  'runtime/workers',
  'runtime/worker-death',
  'runtime/remote/',
  'runtime/cli/',
  'runtime/idle',
  'docs/examples',
  'examples/',
];

function rankOf({ moduleId }: TestSpecification) {
  const rank = SLOW.findIndex((name) => moduleId.includes(`/test/${name}`));
  return rank < 0 ? SLOW.length : rank;
}

/** Starts the slow files first. */
export class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    return (await super.sort(files)).sort((a, b) => rankOf(a) - rankOf(b));
  }
}
