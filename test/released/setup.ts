import { releasedPackage } from '../support/released.js';

/** Builds the released package before the test files start, so that they do not each build it. */
export default function setup() {
  releasedPackage();
}
