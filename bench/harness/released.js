import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { releasedPackage } from '../../test/support/released.js';

/** No row may be more than a tenth behind the released build. */
const REACH = 0.9;

/** The workload with only postlane's sides, each against the same code on the released build. */
export function againstReleased(workload) {
  const env = { POSTLANE_BENCH_BUILD: pathToFileURL(join(releasedPackage(), 'dist/')).href };
  const compared = { ...workload, sides: {}, variants: {}, targets: [] };
  for (const side of new Set(workload.targets.map(({ side = 'postlane' }) => side))) {
    const peer = side === 'postlane' ? 'released' : `${side}, released`;
    compared.sides[side] = compared.sides[peer] = workload.sides[side];
    compared.variants[peer] = { side, env };
    compared.targets.push({ side, peer, reach: REACH });
  }
  return compared;
}
