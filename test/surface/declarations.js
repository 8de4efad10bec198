// Reads the declaration files that tsc writes, where each top-level statement starts in the first column.
import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';

const DECLARATION = /^(export )?(?:declare )?(?:abstract )?(?:class|interface|type|const|function|namespace) (\w+)/;
const DEFAULT = /^export default (\w+);/;
const LIST = /^(import|export) (?:type )?\{([^}]*)\}(?: from ['"](.*)['"])?;/;
const STAR = /^export (?:type )?\* from ['"](.*)['"];/;

class Module {
  static #loaded = new Map();
  /** By name: the text of its declarations, or the module and name that it comes from. */
  #declared = new Map();
  #borrowed = new Map();
  exported = [];

  static load(path) {
    if (!Module.#loaded.has(path)) Module.#loaded.set(path, new Module(path));
    return Module.#loaded.get(path);
  }

  constructor(path) {
    const text = readFileSync(path, 'utf8').replace(/\/\*[\s\S]*?\*\//g, '');
    const lines = text.split('\n').filter((line) => !/^\s*(#private;|private (?!constructor).*|\/\/.*)?$/.test(line));
    const locate = (from) =>
      from?.startsWith('.') ? resolve(dirname(path), from.replace(/\.js$/, '.d.ts')) : undefined;
    for (const statement of lines.join('\n').split(/\n(?=[a-z])/)) this.#add(statement, locate);
  }

  #add(statement, locate) {
    const declaration = DECLARATION.exec(statement);
    const list = LIST.exec(statement);
    const star = STAR.exec(statement);
    if (declaration !== null) {
      const [, exported, name] = declaration;
      const text = statement.replace(/^(export )?(declare )?/, '');
      this.#declared.set(name, [...(this.#declared.get(name) ?? []), text]);
      if (exported) this.exported.push(name);
    } else if (list !== null) {
      for (const [, name, alias = name] of list[2].matchAll(/(?:type )?(\w+)(?: as (\w+))?/g)) {
        if (locate(list[3]) !== undefined) this.#borrowed.set(alias, [locate(list[3]), name]);
        if (list[1] === 'export') this.exported.push(alias);
      }
    } else if (DEFAULT.test(statement)) {
      this.exported.push('default');
      this.#declared.set('default', [statement.replace(DEFAULT, 'const default: typeof $1;')]);
    } else if (star !== null && locate(star[1]) === undefined) {
      this.exported.push(`* from ${star[1]}`);
    } else if (star !== null) {
      for (const name of Module.load(locate(star[1])).exported) {
        this.#borrowed.set(name, [locate(star[1]), name]);
        this.exported.push(name);
      }
    } else if (!statement.startsWith('import ')) {
      throw new Error(`the snapshot cannot read this declaration; teach it in declarations.js:\n${statement}`);
    }
  }

  /** Adds the declaration of `name` to `found`, and those of the types that it mentions. */
  collect(name, found) {
    if (this.#borrowed.has(name)) {
      const [path, original] = this.#borrowed.get(name);
      Module.load(path).collect(original, found);
    }
    const text = this.#declared.get(name)?.join('\n');
    if (text === undefined || found.has(text)) return;
    found.set(text, name);
    for (const [mention] of text.matchAll(/\b[A-Z]\w*|(?<=typeof )\w+/g)) this.collect(mention, found);
  }
}

/** The names that a module exports. */
export function exportsOf(path) {
  return [...new Set(Module.load(path).exported)].sort();
}

/** The declarations of `names` and of all that they mention, without comments. */
export function declarationsOf(path, names) {
  const found = new Map();
  for (const name of names) Module.load(path).collect(name, found);
  const missing = names.find((name) => !name.startsWith('* from ') && ![...found.values()].includes(name));
  if (missing !== undefined) throw new Error(`${path} does not declare ${missing}`);
  return [...found].sort(([, a], [, b]) => a.localeCompare(b, 'en')).map(([text]) => text);
}
