import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseTrace, readTrace } from '#lib/drive-model/trace/index.js';
import { scratchDirectory } from '../support/scratch.js';

const path = join(scratchDirectory(), 'a.txt');

function read(contents, column) {
  writeFileSync(path, contents);
  return [...readTrace(path, column).latenciesNs];
}

const LIST = '120\n98.5\n1300.25\n';
const utf16 = (text) => Buffer.from(`\uFEFF${text}`, 'utf16le');

test.each([
  ['a list in µs', LIST],
  ['units', '120us\n98.5 µs\n1.30025MS\n'],
  ['exponents', '1.2e2\n9.85E+01\n1300250ns'],
  ['a byte-order mark', `\uFEFF${LIST}`],
  ['UTF-16', utf16(LIST)],
  ['big-endian UTF-16', utf16(LIST).swap16()],
  ['a legacy code page', Buffer.from('120µs\n98.5µs\n1300.25µs\n', 'latin1')],
  ['mixed line ends, blank lines and spaces', ' 120 \r\n\r\n  \n98.5\r1300.25\t\n\n'],
  ['comments', '# a "fast drive, at night\n120 # cold\n# latency rose here\n98.5\n1300.25\n'],
  ['a code fence', `\`\`\`text\n${LIST}\`\`\`\n`],
  ['a header', `microseconds\n${LIST}`],
  ['a unit in the header', 'Latency (ms)\n0.12\n0.0985\n1.30025\n'],
  ['a unit in a commented header', '# time,latencyNs\n0,120000\n1,98500\n2,1300250\n'],
  ['a row of units', 'time,latency\ns,[ms]\n0,0.12\n1,0.0985\n2,1.30025\n'],
  ['a row of units with none for the latency', 'time,latency\ns,-\n0,120\n1,98.5\n2,1300.25\n'],
  ['CSV', 'time,op,latency_us\n1,read,120\n2,"a\nb, ""c""",98.5\n3,read,1300.25\n'],
  ['quotes and trailing separators', '"lat","n",\n"120","1",\n"98.5","2",\n"1,300.25","3",\n,,\n'],
  ['the only column of numbers', 'op,value\nread,120\nread,98.5\nread,1300.25\n'],
  ['a column of times that is no clock', `time_us\n${LIST}`],
  ['tabs', 'n\tlatency\n1\t120\n2\t98.5\n3\t1300.25\n'],
  ['semicolons and decimal commas', 'sep=;\nn;latency\n1;120\n2;98,5\n3;1.300,25\n'],
  ['decimal commas in a list', '120\n98,5\n1\u00a0300,25\n'],
  ['full-width digits', '１２０\n98.5\n1300.25\n'],
  ['a title, details and a total', 'Latency report\nRows,3\n\nn,latency\n1,120\n2,98.5\n3,1300.25\nTotal,1518.75\n'],
  ['a fio log', '0, 120000, 0, 4096, 0\n1, 98500, 0, 4096, 0\n3, 1300250, 0, 4096, 0\n'],
  [
    'a fio log with offsets',
    '0, 120000, 0, 4096, 8192, 0x0000\n1, 98500, 0, 4096, 0, 0x0000\n3, 1300250, 0, 4096, 0, 0',
  ],
])('reads %s', (_form, text) => {
  expect(read(text)).toEqual([120_000, 98_500, 1_300_250]);
});

test('a fio log gives directions and sizes', () => {
  const { requests } = parseTrace('0, 9, 0, 4096, 0\n0, 9, 1, 65536, 0\n', 'a.log');
  expect(requests).toEqual({ writes: [false, true], lengths: [4096, 65_536] });
});

test('a column is chosen by name or by number', () => {
  const text = 'read_lat_us,write_lat_ms\n1,2\n';
  expect([read(text, 'Write lat ms'), read(text, 'read_lat'), read(text, '2')]).toEqual([[2e6], [1000], [2e6]]);
});

test('a column that looks like a clock is read when it is chosen', () => {
  const text = 'time_us\n1\n2\n3\n';
  expect(read(text, 'time')).toEqual([1000, 2000, 3000]);
  expect(read(text, '1')).toEqual([1000, 2000, 3000]);
});

test('a later line settles whether a mark groups thousands', () => {
  expect(read('n;lat\n1;1.250\n2;98,5\n')).toEqual([1_250_000, 98_500]);
  expect(read('n;lat\n1;1,250\n2;98.5\n')).toEqual([1_250_000, 98_500]);
});

test.each([
  ['120\n\nfast\n', /a.txt', line 3: 'fast' is not a latency; write it like/],
  ['12x\n120\n', /line 1: '12x' is not a latency/],
  ['-5\n120\n', /line 1: '-5' is not/],
  ['120\r\nNaN\r\n', /line 2: 'NaN' is not/],
  ['120\n1.2.3\n', /line 2: '1.2.3' is not/],
  ['120\nlatency\n130\n', /line 2: 'latency' is not/],
  ['latency\nn/a\n120\n', /line 2: 'n\/a' is not/],
  ['latency\n120\n#DIV/0!\n', /line 3: '#DIV\/0!' is not/],
  ['op,latency\n"a\nb",1\nc,\n', /line 4: '' is not/],
  [`${'120\n'.repeat(5000)}oops\n`, /line 5001: 'oops'/],
  ['n,latency\n1,1,234.5\n', /line 2: it has 3 fields, and not 2/],
  ['120\n1,250\n', /line 2: '1,250' can be read in two ways; write 1250 or 1.250/],
  ['n;lat\n1;1.5\n2;2,5\n', /line 3: '2,5' has another decimal mark/],
  ['120\n1e999\n', /line 2: '1e999' is over an hour/],
  ['120\n"130\n140\n', /line 2: it has a quote that is not closed/],
  ['0, 9, 0, 4096, 0\n1, 9\n', /line 2: '1, 9' is not fio's/],
  ['a,b\n1,2\n', /line 1: none of 'a', 'b' is named latency; choose one/],
  ['time_ms\n0\n1\n1\n3\n', /line 1: 'time_ms' is the only column of numbers, and does not look like a latency/],
  ['op;Time (s)\nread;0,5\nread;1,5\nread;2\nTotal;\n', /line 1: 'Time \(s\)' is the only column of numbers/],
  ['op;time_ms\nread;998,5\nread;999,5\nread;1.000,5\n', /line 1: 'time_ms' is the only column of numbers/],
  ['op,timestamp\nread,17\n', /line 1: 'timestamp' is the only column of numbers/],
  ['op,blockSize\nread,4096\n', /line 1: 'blockSize' is the only column of numbers/],
  ['read_lat,write_lat\n1,2\n', /could each be the latency/],
  ['', /holds no latencies/],
  ['time,latency\n', /holds no latencies/],
  [gzipSync(LIST), /is compressed/],
])('refuses bad trace %#', (text, message) => {
  expect(() => read(text)).toThrow(message);
});

test('a misspelt column gets the nearest name', () => {
  expect(() => read('time,clat\n1,2\n', 'clta')).toThrow("has no column 'clta'; did you mean 'clat'?");
});

test('an endless file is refused', () => {
  expect(() => readTrace('/dev/zero')).toThrow(/over the limit of 64 MiB/);
});

test('any text gives latencies or a refusal', () => {
  const piece = fc.constantFrom(...'0 12 . , ; " # e - us lat sep= µ'.split(' '), ' ', '\n', '\n', '\r', '\t', '\0');
  const property = fc.property(fc.array(piece, { maxLength: 30 }), (pieces) => {
    try {
      return parseTrace(pieces.join(''), 'a.txt').latenciesNs.every((ns) => ns >= 0 && Number.isFinite(ns));
    } catch (error) {
      return error.code === 'ERR_QPAIR_INVALID';
    }
  });
  fc.assert(property, { seed: 4, numRuns: 2000 });
});
