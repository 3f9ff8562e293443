// bench/ is a package of its own, so the name 'postlane' does not resolve here. This is the public
// entry point of the same checkout's build.
export * from '../../dist/runtime/index.js';
