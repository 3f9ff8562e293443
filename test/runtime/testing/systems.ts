import { createTestSystem } from 'postlane/testing';
import { testSystem } from '../../support/system.ts';

export const steppedSystem = async (options = {}): Promise<any> =>
  (await testSystem(options, createTestSystem as any)).system;
