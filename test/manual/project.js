// A project that has qpair installed, in which the examples of one page run.
import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CLI, ROOT, runCommand } from '../support/child.js';
import { commandsOf } from './pages.js';

/** The options that cut each measurement short. They go last, so they overrule the page's. */
const BRIEF = {
  bench: '--runtime=100ms',
  compare: '--runtime=20ms --rounds=1',
  profile: '--runtime=1s',
  tune: '--runtime=20ms',
};

/** What a user's shell has. Its arguments are Node, the command's script and the clone. */
const PRELUDE = `
node=$0 cli=$1 clone=$2 USER=$(id -un)
qpair() { exec "$node" "$cli" "$@"; }
npx() { "$@"; }
sudo() { "$@"; }
`;

/** How each server on a page is started on a free port, and the port that the page goes on to use. */
const SERVERS = [
  { command: /^qpair serve /, start: 'qpair serve --port=0 ', port: 4420 },
  {
    command: /^npm run kv-store -- /,
    start: 'exec "$node" "$clone/out/examples/kv-store/main.js" --port=0 ',
    port: 8080,
  },
];

function brief(command) {
  const name = /\bqpair (\w+)/.exec(command)?.[1];
  // A job file sets its own length, and a later check needs all that a verifying job writes.
  if (!(name in BRIEF) || /\.fio\b|--verify/.test(command)) return command;
  // A later example may read all of a file that this one makes.
  const size = name === 'tune' || command.includes('--size') ? '' : '--size=16m';
  return `${command} ${BRIEF[name]} ${size}`;
}

export class Project {
  #directory;
  #standIns;
  #servers = [];

  /** `standIns` maps each drive that the page names to the target that takes its place. */
  constructor(directory, standIns) {
    this.#directory = directory;
    this.#standIns = { ...standIns };
    writeFileSync(join(directory, 'package.json'), '{ "type": "module" }');
    mkdirSync(join(directory, 'node_modules'));
    symlinkSync(ROOT, join(directory, 'node_modules/qpair'));
  }

  /** Throws if the example fails, or does not print what its comments say. */
  async run({ mark, language, text }) {
    if (mark.startsWith('file ')) {
      return writeFileSync(join(this.#directory, mark.slice('file '.length)), this.#withStandIns(text));
    }
    if (language === 'js') return this.#runProgram(this.#withStandIns(text));
    const commands = commandsOf(text);
    const server = mark === 'server' ? commands.pop() : undefined;
    for (const command of commands) await this.#runCommand(command);
    if (server) await this.#startServer(server);
  }

  /** Stops the page's servers, which must end in good order. */
  async close() {
    for (const { child, ended } of this.#servers.splice(0)) {
      child.kill('SIGINT');
      const { status, stderr } = await ended;
      assert.equal(status, 0, stderr);
    }
  }

  /** A drive with no stand-in is refused, so that no example can reach a drive of the machine that runs the tests. */
  #withStandIns(text) {
    const drivesAndPorts = /\/dev\/\w+|\b[\da-f]{4}:[\da-f]{2}:[\da-f]{2}\.\d|(?<=127\.0\.0\.1|localhost):\d+/g;
    return text.replace(drivesAndPorts, (name) => {
      assert.ok(name in this.#standIns, `nothing stands in for ${name} in this example:\n${text}`);
      return this.#standIns[name];
    });
  }

  #shell(command, options) {
    const args = ['-c', PRELUDE + command, process.execPath, CLI, ROOT];
    return runCommand('sh', args, { cwd: this.#directory, ...options });
  }

  async #runProgram(text) {
    writeFileSync(join(this.#directory, 'example.js'), text);
    const { status, stdout, stderr } = await runCommand(process.execPath, ['example.js'], { cwd: this.#directory });
    assert.equal(status, 0, `${text}\n${stderr}`);
    for (const [, line] of text.matchAll(/console\.log\(.*\); +\/\/ (.*)/g)) {
      assert.ok(stdout.split('\n').includes(line), `this did not print "${line}":\n${text}\nIt printed:\n${stdout}`);
    }
  }

  async #runCommand(command) {
    const line = this.#withStandIns(command).replace(/^curl /, "$&--fail --noproxy '*' ");
    const { status, stderr } = await this.#shell(brief(line));
    // Whether a gate is passed depends on this machine's speed.
    if (status === 1 && /misses the gate/.test(stderr)) return;
    assert.equal(status, 0, `${command}\n${stderr}`);
  }

  async #startServer(text) {
    const { command, start, port } = SERVERS.find((server) => server.command.test(text));
    const server = {};
    const listening = new Promise((resolve) => {
      let output = '';
      const onSpawn = (child) => {
        server.child = child;
        child.stdout.on('data', (chunk) => {
          output += chunk;
          const found = /127\.0\.0\.1(:\d+)\D/.exec(output);
          if (found) resolve(found[1]);
        });
      };
      server.ended = this.#shell(this.#withStandIns(text).replace(command, start), { onSpawn });
    });
    const outcome = await Promise.race([listening, server.ended]);
    assert.equal(typeof outcome, 'string', `${text} ended before it listened:\n${outcome.stderr}`);
    this.#standIns[`:${port}`] = outcome;
    this.#servers.push(server);
  }
}
