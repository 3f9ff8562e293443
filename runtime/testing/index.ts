export { type ManualClock, manualClock } from './manual-clock.ts';
export { type CrashPlan, type MemoryStore, memoryStore } from './memory-store.ts';
export { createProbe, type Probe, type Received } from './probe.ts';
export { createTestSystem, type TestSystem, type TestSystemOptions } from './test-system.ts';
