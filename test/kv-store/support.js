/** The disk, with some methods replaced. */
export function altered(disk, methods) {
  const own = (name) => (typeof disk[name] === 'function' ? disk[name].bind(disk) : disk[name]);
  return new Proxy(methods, { get: (_, name) => methods[name] ?? own(name) });
}

/** Keys and values as text, which compares faster than buffers. */
export async function contents(store) {
  const found = {};
  for await (const entries of store.dump()) for (const { key, value } of entries) found[key] = value.toString('latin1');
  return found;
}
