import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';

export interface Declaration {
  name: string;
  /** Without comments. */
  text: string;
  isDocumented: boolean;
  file: string;
}

interface Module {
  declared: Map<string, Declaration>;
  /** Names that come from another file: imported, or exported onwards. */
  borrowed: Map<string, { file: string; name: string }>;
  exported: string[];
}

const DECLARATION =
  /^(export )?(?:declare )?(?:abstract )?(?:interface|type|class|function|const) (\w+)/;
const LIST = /^(import|export) (?:type )?\{([^}]*)\}(?: from '([^']+)')?/;
const modules = new Map<string, Module>();

/** Reads a `.d.ts` file as tsc writes it: each statement begins a line, and the rest is indented. */
function read(file: string): Module {
  const known = modules.get(file);
  if (known) return known;
  const module: Module = { declared: new Map(), borrowed: new Map(), exported: [] };
  modules.set(file, module);
  const source = readFileSync(file, 'utf8')
    .replace(/^\/\*\*[\s\S]*?\*\/\n/gm, 'documented ')
    .replace(/^ *\/\*\*[\s\S]*?\*\/\n|\/\*\*[\s\S]*?\*\/ ?/gm, '');
  const beside = (path: string) => resolve(dirname(file), path.replace(/\.[jt]s$/, '.d.ts'));
  for (const statement of source.split(/\n(?=[a-z])/)) {
    const text = statement.replace(/^(documented )+/, '').trim();
    const [, isExported, name] = DECLARATION.exec(text) ?? [];
    const [, verb, names, from] = LIST.exec(text) ?? [];
    const [, everythingFrom] = /^export \* from '([^']+)'/.exec(text) ?? [];
    if (name) {
      const overloads = module.declared.get(name);
      const bare = text.replace(/^(export )?(declare )?/, '');
      if (overloads) overloads.text += `\n${bare}`;
      else
        module.declared.set(name, {
          name,
          text: bare,
          isDocumented: statement.startsWith('documented '),
          file,
        });
      if (isExported && !overloads) module.exported.push(name);
    } else if (verb) {
      for (const entry of names.split(',').filter((each) => each.trim())) {
        const [original, local = original] = entry
          .trim()
          .replace(/^type /, '')
          .split(' as ');
        if (from?.startsWith('.'))
          module.borrowed.set(local, { file: beside(from), name: original });
        if (verb === 'export') module.exported.push(local);
      }
    } else if (everythingFrom) {
      for (const each of read(beside(everythingFrom)).exported) {
        module.borrowed.set(each, { file: beside(everythingFrom), name: each });
        module.exported.push(each);
      }
    }
  }
  return module;
}

function find(file: string, name: string): Declaration | undefined {
  const { declared, borrowed } = read(file);
  const origin = borrowed.get(name);
  return declared.get(name) ?? (origin && find(origin.file, origin.name));
}

/** What an entry point exports, and the unexported declarations that those mention. */
export function surfaceOf(entry: string) {
  const exported = read(entry)
    .exported.toSorted()
    .map((name) => {
      const declaration = find(entry, name);
      if (!declaration) throw new Error(`Cannot find the declaration of ${name}`);
      return declaration;
    });
  const reached = new Set(exported);
  for (const { text, file } of reached) {
    // Not the names of members and parameters, nor strings.
    for (const [name] of text
      .replace(/'[^']*'/g, '')
      .matchAll(/(?<=typeof |\[)[a-z]\w*|\b[A-Z]\w*/g)) {
      const mentioned = find(file, name);
      if (mentioned) reached.add(mentioned);
    }
  }
  return { exported, mentioned: [...reached].slice(exported.length) };
}
