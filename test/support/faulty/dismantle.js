// dismantle.js FOLDER: runs once the server of that folder has ended, however it ended.
import { dismantle } from './host.js';

dismantle(process.argv[2]);
