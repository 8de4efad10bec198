import { invalid, type QpairError, show } from '../../base/errors.js';

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * A place in a user's JSON. What is absent or null reads as empty, and what has the wrong type is refused by its path.
 */
export class Field {
  readonly value: unknown;
  readonly #file: string;
  readonly #path: string;

  constructor(value: unknown, file: string, path = '') {
    this.value = value ?? undefined;
    this.#file = file;
    this.#path = path;
  }

  get present(): boolean {
    return this.value !== undefined;
  }

  get(key: string): Field {
    const record = this.#record();
    const path = this.#path === '' ? key : `${this.#path}.${key}`;
    return new Field(Object.hasOwn(record, key) ? record[key] : undefined, this.#file, path);
  }

  /** The first of these keys that is there. */
  first(...keys: string[]): Field {
    return keys.map((key) => this.get(key)).find((field) => field.present) ?? this.get(keys[0]);
  }

  entries(): [string, Field][] {
    return Object.keys(this.#record()).map((key) => [key, this.get(key)]);
  }

  items(): Field[] {
    if (!this.present) return [];
    if (!Array.isArray(this.value)) throw this.wrong('a list');
    return this.value.map((item, index) => new Field(item, this.#file, `${this.#path}[${index}]`));
  }

  /** A number that must be there, and is not negative. */
  amount(): number {
    const value = typeof this.value === 'string' && this.value.trim() !== '' ? Number(this.value) : this.value;
    if (typeof value !== 'number' || !(value >= 0 && value < 1e30)) throw this.wrong('a number of 0 or more');
    return value;
  }

  optionalAmount(): number | undefined {
    return this.present ? this.amount() : undefined;
  }

  text(): string {
    if (typeof this.value === 'object') throw this.wrong('text');
    return String(this.value ?? '');
  }

  wrong(expected: string): QpairError {
    const found = this.present ? show(this.value) : 'missing';
    return invalid(
      `${this.#file}: ${show(this.#path)} is ${found}, and should be ${expected}`,
      'save the result again',
    );
  }

  #record(): Record<string, unknown> {
    if (!this.present) return {};
    if (!isRecord(this.value)) throw this.wrong('an object');
    return this.value;
  }
}
