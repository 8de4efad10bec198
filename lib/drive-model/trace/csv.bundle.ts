// The build replaces this module with a bundle of what it exports, so that users do not install the library.
export { CsvError, parse } from 'csv-parse/sync';
