// The names of fio's job options, whether or not qpair has them, and what fio's syntax needs to know of each.

const names = (text: string): ReadonlySet<string> => new Set(text.split(/\s+/));

/** The options that take a time. */
export const FIO_TIMES = names(`latency_target latency_window max_latency ramp_time runtime ss_dur ss_interval ss_ramp
  startdelay steadystate_check_interval steadystate_duration steadystate_ramp_time thinktime thinktime_iotime
  thinktime_spin timeout`);

/** The options that take a size or another number, or several. */
export const FIO_NUMBERS = names(`apptag apptag_mask ba blockalign blocksize blocksize_range bs bsrange bssplit
  buffer_compress_chunk buffer_compress_percentage bwavgtime cgroup_weight chunck_size chunk_size cmdprio
  cmdprio_class cmdprio_hint cmdprio_percentage cpuchunks cpuload cpumask dedupe_percentage
  dedupe_working_set_percentage fdatasync fileoffset filesize flow flow_id flow_sleep force_async fsync gid gpu_dev_id
  grace_time gtod_cpu hipri_percentage http_verbose hugepage-size inplace io_limit io_size iodepth iodepth_batch
  iodepth_batch_complete iodepth_batch_complete_max iodepth_batch_complete_min iodepth_batch_submit iodepth_low
  iomem_align iopsavgtime job_max_open_zones job_start_clock_id latency_percentile libblkio_num_entries
  libblkio_queue_size lockmem log_alternate_epoch_clock_id log_avg_msec log_compression log_entries
  log_hist_coarseness log_hist_msec loops max_open_zones md_per_io_size mem_align merge_blktrace_iters
  merge_blktrace_scalars mss nice nonvectored nr_files nrfiles num_range number_ios numjobs offset offset_align
  offset_increment openfiles percentage_random percentile_list prio prioclass priohint ramp_size randseed rate
  rate_cycle rate_iops rate_iops_min rate_min ratecycle ratemin replay_align replay_scale replay_time_scale rwmixread
  rwmixwrite significant_figures size spr_cs spr_num_regions spr_op sqthread_poll_cpu stream_id thinkcycles
  thinktime_blocks thp trim_backlog trim_backlog_batch trim_percentage ttl uid uncached verify_async verify_backlog
  verify_backlog_batch verify_interval verify_offset verify_pattern_interval window_size write_barrier xnvme_dev_nsid
  zone_reset_frequency zone_reset_threshold zonecapacity zonerange zonesize zoneskip`);

/** The options that take a value only after `=`. Any other takes the next word of a command line. */
export const FIO_SWITCHES = names(`blocksize_unaligned bs_unaligned dummy exitall exitall_on_error fixedbufs
  group_reporting hipri libblkio_force_enable_completion_eventfd libblkio_vectored libblkio_write_zeroes_on_trim
  listen new_group no_completion_thread norandommap pingpong refill_buffers registerfiles sqthread_poll stonewall
  thread time_based userspace_reap verify_only wait_for_previous xnvme_iovec zero_buffers`);

/** The options that take a word, a name, or 0 or 1. */
const OTHERS = names(`allow_file_create allow_mounted_write allrandrepeat arguments atomic bindname
  block_error_percentiles brick bs_is_seq_rand buffer_pattern buffered busy_poll busy_wait_polling cdb_len cgroup
  cgroup_nodelete clat_percentiles clientname clocksource clustername cmd_type cmdprio_bssplit comm conf cont
  continue_on_error cpumode cpus_allowed cpus_allowed_policy create_fsync create_on_open create_only create_serialize
  cuda_io data_placement dataplacement deac dedupe_global dedupe_mode description direct direct_write_to_pmem
  directory disable_bw disable_bw_measurement disable_clat disable_lat disable_slat disk_util do_verify donorname
  dp_scheme end_fsync end_syncfs error_dump exec_postrun exec_prerun exit_on_io_done exit_what experimental_verify
  fadvise_hint fallocate fdp fdp_pli fdp_pli_select file_append file_service_type filename filename_format filetype
  fill_device fill_fs flow_watermark fsync_on_close gpu_dev_ids gtod_reduce hdfs_use_direct hdfsdirectory hostname
  http_host http_mode http_object_mode http_pass http_s3_key http_s3_keyid http_s3_region http_s3_security_token
  http_s3_sse_customer_algorithm http_s3_sse_customer_key http_s3_storage_class http_swift_auth_token http_user https
  ignore_error ignore_zone_limits initiator interface invalidate io_submit_mode ioengine iomem ioscheduler kb_base
  lat_percentiles latency_run libaio_vectored libblkio_driver libblkio_path libblkio_pre_connect_props
  libblkio_pre_start_props libblkio_wait_mode lockfile log_alternate_epoch log_compression_cpus log_issue_time
  log_max_value log_offset log_prio log_store_compressed log_unix_epoch log_window_value mem merge_blktrace_file name
  namenode nfs_url nodelay nowait numa_cpu_nodes numa_mem_policy object_class opendir overwrite per_job_logs
  percentage_sequential pi_act pi_chk plid_select plids pool port pre_read profile program proto protocol
  random_distribution random_generator random_sequence_stride randrepeat rate_ignore_thinktime rate_process
  rbd_encryption_format rbd_encryption_passphrase rbdname read_beyond_wp read_iolog read_iolog_chunked read_mode
  readfua readwrite recover_zbd_write_error replay_no_stall replay_redirect replay_skip rocm_io rw rw_sequencer
  rwmixcycle scramble_buffers serialize_overlap serverip sg_write_mode single-instance single_instance skip_bad
  slat_percentiles softrandommap sprandom ss stat_type stats std_redirect steadystate svcl sync sync_file_range
  thinktime_blocks_type touch_objects trim_verify_zero unified_rw_reporting unique_filename unit_base unlink
  unlink_each_loop uri verb verify verify_async_cpus verify_bytchk verify_dump verify_fatal verify_header_seed
  verify_mode verify_pattern verify_policy verify_state_load verify_state_save verify_write_sequence verifysort
  verifysort_nr volume wait_for write_bw_log write_hint write_hist_log write_iolog write_iops_log write_lat_log
  write_mode write_zone_remainder writefua xnvme_admin xnvme_async xnvme_be xnvme_dev_subnqn xnvme_mem xnvme_sync
  zonemode`);

/** The options that belong to an engine, or are later than fio 3.33. */
const LATER_OR_OF_ENGINES = names(`apptag apptag_mask arguments bindname brick busy_poll busy_wait_polling cdb_len
  chunck_size chunk_size clientname clustername cmd_type cmdprio cmdprio_bssplit cmdprio_class cmdprio_hint
  cmdprio_percentage comm conf cont cpuchunks cpuload cpumode cuda_io data_placement dataplacement deac
  direct_write_to_pmem donorname dp_scheme dummy end_syncfs exit_on_io_done fdp fdp_pli fdp_pli_select filetype
  fixedbufs force_async gpu_dev_ids grace_time hdfs_use_direct hdfsdirectory hipri hipri_percentage hostname http_host
  http_mode http_object_mode http_pass http_s3_key http_s3_keyid http_s3_region http_s3_security_token
  http_s3_sse_customer_algorithm http_s3_sse_customer_key http_s3_storage_class http_swift_auth_token http_user
  http_verbose https initiator inplace interface job_start_clock_id libaio_vectored libblkio_driver
  libblkio_force_enable_completion_eventfd libblkio_num_entries libblkio_path libblkio_pre_connect_props
  libblkio_pre_start_props libblkio_queue_size libblkio_vectored libblkio_wait_mode libblkio_write_zeroes_on_trim
  listen log_issue_time log_window_value md_per_io_size mss namenode nfs_url no_completion_thread nodelay nonvectored
  nowait num_range object_class pi_act pi_chk pingpong plid_select plids pool port priohint program proto protocol
  ramp_size random_sequence_stride rbd_encryption_format rbd_encryption_passphrase rbdname read_mode readfua
  recover_zbd_write_error registerfiles rocm_io serverip sg_write_mode single-instance single_instance skip_bad spr_cs
  spr_num_regions spr_op sprandom sqthread_poll sqthread_poll_cpu ss_interval stat_type std_redirect
  steadystate_check_interval stream_id svcl thinkcycles thp touch_objects ttl uncached uri userspace_reap verb
  verify_bytchk verify_header_seed verify_mode verify_pattern_interval verify_policy verify_write_sequence volume
  window_size write_mode write_zone_remainder writefua xnvme_admin xnvme_async xnvme_be xnvme_dev_nsid
  xnvme_dev_subnqn xnvme_iovec xnvme_mem xnvme_sync`);

export const FIO_OPTIONS: ReadonlySet<string> = new Set([...FIO_TIMES, ...FIO_NUMBERS, ...FIO_SWITCHES, ...OTHERS]);

/** The options that fio 3.33 has with every engine. */
export const FIO_CORE_OPTIONS: readonly string[] = [...FIO_OPTIONS].filter((name) => !LATER_OR_OF_ENGINES.has(name));

const plain = (spelling: string) => spelling.replaceAll('-', '_').toLowerCase();
const PLAIN_NAMES = new Set([...FIO_OPTIONS].map(plain));

export function isFioOption(spelling: string): boolean {
  return PLAIN_NAMES.has(plain(spelling));
}
