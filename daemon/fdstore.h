/* Descriptors from and to the service manager. Without one, nothing comes and nothing is kept. */
#pragma once

/* Each is -1 if there is none. */
struct bp_inherited {
	int socket_fd;
	int region_fd;
	int data_fd; /* the huge-page file */
};

/* Sorts the descriptors of $LISTEN_FDS by what they are, whatever their names and order. */
int bp_fdstore_inherit(struct bp_inherited *inherited);

/* Puts a new region's files into the descriptor store. They must carry no lock. */
void bp_fdstore_save(int region_fd, int data_fd);
